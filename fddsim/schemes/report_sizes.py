"""How short a scheme's reports can be cut, which only trying its encoder can tell."""

import numpy as np

from fddsim.base.errors import ReportError
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex
from fddsim.schemes.codec import Codec
from fddsim.schemes.scheme import Scheme

_PROBES, _PATHS = 12, 8


def least_payloads(scheme: Scheme) -> dict[int, dict[str, int]]:
    """By rank and kind of report, the payload bits below which a report may describe nothing.

    That is the largest such size over some made-up channels.

    >>> from fddsim import parse_scheme
    >>> least_payloads(parse_scheme("swp-int5:rank=2"))[2]
    {'wideband': 113, 'subband': 601}
    """
    search = scheme.new_rank_search()
    codec, least = search.codec, dict[int, dict[str, int]]()
    bases = [codec.basis(None, 0) for _ in range(_PROBES)]
    max_rank = np.full(_PROBES, codec.codebook.layers)
    for candidate in search.candidates(_probes(codec), bases, None, max_rank):
        sizes = least[candidate.rank] = {
            kind: max(layout.lengths(report)[-1] for report in candidate.reports)
            for kind, layout in codec.layouts.items()
        }
        sizes[codec.csi_kind] = max(_shortest_cut(codec, report) for report in candidate.reports)
    return least


def _shortest_cut(codec: Codec, report: Values) -> int:
    """The fewest bits of a CSI report that decode to a channel."""
    layout, basis = codec.layouts[codec.csi_kind], codec.basis(None, 0)
    if basis is None:
        basis = codec.layouts["wideband"].parse(codec.layouts["wideband"].pack(report))
    *cuts, whole = layout.lengths(report)
    for size in () if codec.needs_srs or codec.symbols(1) else cuts:
        try:
            if codec.decode([layout.parse(layout.pack(report)[:size], basis)]).any():
                return size
        except ReportError:
            continue
    return whole


def _probes(codec: Codec) -> Complex:
    """[probe, interval, layer, subband, port]: plane waves of falling power."""
    book, rng = codec.codebook, np.random.default_rng(0)
    shape = _PROBES, book.layers, _PATHS
    sizes = book.subbands, book.panel.polarisations, book.panel.columns, book.panel.rows
    waves = [np.exp(2j * np.pi * rng.random((*shape, 1)) * np.arange(size)) for size in sizes]
    channel = np.einsum("p,ulps,ulpa,ulpc,ulpr->ulsacr", 0.7 ** np.arange(_PATHS), *waves)
    probes: Complex = channel.reshape(_PROBES, 1, book.layers, book.subbands, -1)
    return probes.repeat(book.intervals, axis=1)
