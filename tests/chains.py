"""Long chains of `sdt`, and a reader for them that can run in a process without compilation."""

import hashlib
import os
import subprocess
import sys

import numpy as np

import fddsim
from fddsim.bs.references import StationReferences
from fddsim.messages.report_config import Recovery
from fddsim.messages.report_file import Message, read_report_file
from fddsim.offline.reports import Reports
from fddsim.schemes.codec import new_codec
from fddsim.ue.reporter import UeReferences


def integers(held):
    """Every number of a state, as bytes."""
    (state,) = held.states
    parts = [*state.tracks, np.array([*state[1:4], *state.ages, held.digest])]
    assert all(part.dtype.kind == "i" for part in parts)
    return b"".join(part.astype("<i8").tobytes() for part in parts)


def send(scheme, channels, path):
    """Write one UE's reports of `channels`, pairs of slot and channel. Gives its states' digest."""
    codebook, digest, messages = scheme.new_codebook(), hashlib.sha256(), []
    encoder, ue = scheme.new_encoder(codebook), UeReferences(new_codec(codebook), Recovery())
    for slot, channel in channels:
        ue.select(slot)
        (report,) = encoder.encode(encoder.prepare(channel[None]), [ue.basis(slot)])
        messages.append(Message(0, slot, "csi", codebook.layout.pack(report)))
        ue.keep(slot, report, messages[-1].payload)
        digest.update(integers(ue.store.newest))
    Reports(scheme, messages).save(path)
    return digest.hexdigest()


def read(path):
    """The digest of the states that a base station goes through."""
    ((_, header, _),), placed = read_report_file(path)
    scheme, digest = (
        fddsim.parse_scheme(header.scheme, header.array, header.subbands),
        hashlib.sha256(),
    )
    station = StationReferences(new_codec(scheme.codebook), Recovery())
    for _, message in placed:
        station.read(message)
        digest.update(integers(station.stores[message.ue].newest))
    return digest.hexdigest()


def read_uncompiled(path):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "error::RuntimeWarning", __file__, str(path)]
    return subprocess.check_output(command, env=environment, text=True).strip()


if __name__ == "__main__":
    from pathlib import Path

    print(read(Path(sys.argv[1])))
