"""Reading in chunks, and playing a file to the simulator."""

import subprocess
import sys

import numpy as np
import pytest

from fddsim.base.errors import InputError
from fddsim.channel.files import FileChannel, wrap_channels
from fddsim.phy.panel import Panel
from support import gaussian

TRACE = gaussian(1, 3, 5, 2, 4, 32).astype(np.complex64)


def play(h, **options):
    return FileChannel(wrap_channels(h, Panel()), **{"users": None, "slots": 1} | options)


def test_chunks_hold_groups_of_four_users(monkeypatch):
    h = gaussian(2, 2003, 2, 1, 1, 2)
    channels = wrap_channels(h, Panel(1, 1))
    assert [len(chunk) for chunk in channels.chunks()] == [1000, 1000, 3]
    monkeypatch.setattr("fddsim.channel.files.channel_set.CHUNK_BYTES", 32 * 402)
    chunks = list(channels.chunks(slice(1, 2)))
    assert [len(chunk) for chunk in chunks] == [400] * 5 + [3]
    np.testing.assert_array_equal(np.concatenate(chunks), h[:, 1:])


def test_reading_leaves_the_callers_array_alone():
    h = TRACE.copy()
    wrap_channels(h, Panel()).read()[:] = 0
    np.testing.assert_array_equal(h, TRACE)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("fortran", [False, True])
def test_a_large_file_is_never_held_in_memory_whole(tmp_path, fortran):
    path = tmp_path / "large.npy"
    np.lib.format.open_memmap(path, "w+", np.complex64, (40_000, 25, 32), fortran)
    script = (
        "import sys; from fddsim.channel.files import *;"
        "open_channels(sys.argv[1], ReadOptions()).check_finite();"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    peak = 1024 * int(subprocess.check_output([sys.executable, "-c", script, path]))
    assert peak < path.stat().st_size / 2


def test_one_time_step_is_static():
    source = play(TRACE[:, 0, 0], users=2, slots=10**6)
    assert source.users == 2
    np.testing.assert_array_equal(source.block(999, 3), [TRACE[:2, 0, :1]] * 3)
    np.testing.assert_array_equal(source.path_gain_db, [0, 0])
    power = np.sum(np.abs(TRACE[:2, 0, 0]) ** 2, axis=-1).mean(axis=-1)
    np.testing.assert_allclose(source.mean_power, power, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"slots": 5}, [0, 1, 2, 3, 4]),
        ({"slots": 7, "slots_per_step": 1.5}, [0, 0, 1, 2, 2, 3, 4]),
        ({"slots": 7, "slots_per_step": 3 * 0.1 / 0.1}, [0, 0, 0, 1, 1, 1, 2]),
        ({"slots": 3, "slots_per_step": 0.5}, [0, 2, 4]),
        ({"slots": 8, "loop": True}, [0, 1, 2, 3, 4, 0, 1, 2]),
    ],
)
def test_slots_take_their_time_steps(monkeypatch, options, steps):
    for module in "playback", "channel_set":
        monkeypatch.setattr(f"fddsim.channel.files.{module}.CHUNK_BYTES", 4 * TRACE[:, 0].nbytes)
    source = play(TRACE, **options)
    np.testing.assert_array_equal(source.block(1, len(steps) - 1), TRACE.swapaxes(0, 1)[steps[1:]])
    np.testing.assert_array_equal(source.block(0, 1)[0], TRACE[:, 0])
    power = 32 * np.mean(np.abs(TRACE) ** 2, axis=(1, 2, 3, 4))
    np.testing.assert_allclose(source.mean_power, power, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slots": 6}, "last 5 slots.*channel.loop"),
        ({"slots": 9, "slots_per_step": 1.5}, "last 8 slots"),
        ({"users": 4}, "holds 3 users"),
        ({"slots_per_step": 0}, "channel.step_ms"),
    ],
)
def test_a_run_that_needs_more_than_the_file_holds_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        play(TRACE, **options)


def test_only_the_users_in_the_cell_must_be_finite():
    h = TRACE.copy()
    h[2, 4, 1, 0, 9] = np.nan
    assert play(h, users=2).users == 2
    with pytest.raises(InputError, match="NaN at user 2, time step 4"):
        play(h)


@pytest.mark.parametrize(
    ("scales", "dtype"),
    [
        ([1e-30, 2e-30, 0], np.complex64),
        ([1e30, 1e31, 1e29], np.complex64),
        ([1e-200, 1, 1e200], np.complex128),
    ],
)
def test_any_scale_is_safe_in_single_precision(scales, dtype):
    scales = np.array(scales)
    source = play((TRACE * scales.reshape(3, 1, 1, 1, 1)).astype(dtype), slots=5)
    block = source.block(0, 5).swapaxes(0, 1)
    assert block.dtype == np.complex64
    for user in np.flatnonzero(scales):
        assert 1e-20 < source.mean_power[user] < 1e20
        gain = 10 ** (source.path_gain_db[user] / 20) / scales[user]
        np.testing.assert_allclose(block[user] * gain, TRACE[user], rtol=1e-5)
    np.testing.assert_allclose(
        source.mean_power, 32 * np.mean(np.abs(block) ** 2, axis=(1, 2, 3, 4)), rtol=1e-5
    )


def test_ordinary_path_loss_stays_in_the_channel():
    source = play(TRACE * np.float32(1e-7))
    np.testing.assert_array_equal(source.path_gain_db, 0)
