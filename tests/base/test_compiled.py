import errno
import gc
import importlib.util
import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest

from fddsim.base import compiled as compiled_module
from fddsim.base.compiled import compiled

CALLEE = """
from fddsim.base.compiled import compiled
STEP = {}
@compiled
def inner(x):
    return x * {}
"""
COUNTER = """
from fddsim.base.compiled import compiled
@compiled
def count(counter):
    counter[0] += 1
    if counter[0] > 1000:
        raise OSError("too many")
"""
CALLER = """
from callee import STEP, compiled, inner
@compiled
def outer(x):
    return inner(x) + STEP
"""


@pytest.fixture(autouse=True)
def _caches_lie_beside_their_sources(monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)


def test_cached_code_follows_changes_in_other_files(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    results = []
    for step, factor in ((1, 2), (1, 30), (400, 30)):
        (tmp_path / "callee.py").write_text(CALLEE.format(step, factor))
        command = [sys.executable, "-B", "-c", "import caller; print(caller.outer(1))"]
        results.append(int(subprocess.check_output(command, cwd=tmp_path)))
    assert results == [3, 31, 430]
    assert list(tmp_path.rglob("*.nbi"))


@pytest.fixture
def load(tmp_path):
    """Imports a small kernel afresh, as a new process would."""
    path = tmp_path / "kernels.py"
    path.write_text(COUNTER)

    def kernel():
        spec = importlib.util.spec_from_file_location("kernels", path)
        sys.modules["kernels"] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module.count

    yield kernel
    del sys.modules["kernels"]


@contextmanager
def compilations():
    names = []
    with pytest.MonkeyPatch.context() as patch:
        notice = "fddsim.base.compiled.compilation_notice"
        patch.setattr(notice, lambda name: nullcontext(names.append(name)))
        yield names


@pytest.mark.parametrize(("pattern", "damage"), [("*.nbi", b""), ("*.nbc", b"\x80\x05junk")])
def test_a_damaged_cache_is_mended(load, tmp_path, pattern, damage):
    counter = np.zeros(1)
    load()(counter)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage)
    load()(counter)
    load()(counter)
    with compilations() as names:
        load()(counter)
    assert (counter[0], names) == (4, [])


def test_a_cache_that_cannot_be_written_stops_nothing(load, monkeypatch):
    def full(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    counter, kernel = np.zeros(1), load()
    kernel(counter)
    monkeypatch.setattr(os, "replace", full)
    kernel(other := np.zeros(1, int))
    assert other[0] == 1


def test_a_kernels_own_error_is_not_retried(load):
    counter = np.full(1, 1000.0)
    with pytest.raises(OSError, match="too many"):
        load()(counter)
    assert counter[0] == 1001


def test_threads_share_one_compilation(load):
    kernel, counters = load(), np.zeros((8, 1))
    with compilations() as names, ThreadPoolExecutor(8) as pool:
        list(pool.map(kernel, counters))
    assert (counters.ravel().tolist(), names) == ([1] * 8, ["count"])
    assert gc.isenabled()


STARTER = """
import sys
import numpy as np
from numba.core import event
import kernels
print("ready", flush=True)
sys.stdin.readline()
with event.install_recorder("numba:compile") as recorder:
    kernels.count(np.zeros(1))
print(len(recorder.buffer) > 0)
"""
HOLDER = """
import fcntl, sys
file = open(sys.argv[1], "ab")
fcntl.flock(file, fcntl.LOCK_EX)
print("ready", flush=True)
sys.stdin.readline()
"""


def started(script, folder, *arguments):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *arguments], cwd=folder, **pipes)


def test_of_processes_that_start_together_only_one_compiles(tmp_path):
    (tmp_path / "kernels.py").write_text(COUNTER)
    processes = [started(STARTER, tmp_path) for _ in range(2)]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * 2
    for process in processes:
        print(file=process.stdin, flush=True)
    assert sorted(process.communicate()[0] for process in processes) == ["False\n", "True\n"]


@pytest.mark.skipif(os.name != "posix", reason="there is no lock without flock")
@pytest.mark.parametrize("holder_is", ["killed", "stuck"])
def test_a_lock_that_is_never_released_stops_nothing(load, tmp_path, monkeypatch, holder_is):
    load()(counter := np.zeros(1))
    (lock,) = tmp_path.rglob("*.lock")
    with started(HOLDER, tmp_path, str(lock)) as holder, ThreadPoolExecutor(1) as pool:
        holder.stdout.readline()
        if holder_is == "stuck":
            monkeypatch.setattr(compiled_module, "_LONGEST_WAIT", 0.1)
        call = pool.submit(load(), counter)
        if holder_is == "killed":
            with pytest.raises(TimeoutError):
                call.result(0.2)
            holder.send_signal(signal.SIGKILL)
        call.result(30)
    assert counter[0] == 2


def test_a_lock_that_cannot_be_made_stops_nothing(load, tmp_path):
    load()(counter := np.zeros(1))
    (lock,) = tmp_path.rglob("*.lock")
    lock.unlink()
    lock.mkdir()
    load()(counter)
    assert counter[0] == 2


@compiled
def scaled_row(table, row, factor=2):
    own = table[row]
    for column in range(-own.size, 0):
        own[column] *= factor


@compiled
def last_row(table):
    return table[-1]


@compiled
def rearranged(table):
    scaled_row(table, -2)
    scaled_row(table, factor=3, row=0)
    made = np.ones((2, table.shape[1]))
    scaled_row(made, 1)
    table[1:] = table[:-1]
    return last_row(made + last_row(table))


def test_kernels_index_call_and_free_as_python_does():
    table, twin = np.arange(12.0).reshape(2, 6)[[0, 1, 0]], np.arange(12.0).reshape(2, 6)[[0, 1, 0]]
    assert (
        rearranged(table).tolist() == rearranged.__wrapped__(twin).tolist() == [*range(14, 26, 2)]
    )
    assert table.tolist() == twin.tolist()
    references = sys.getrefcount(table)
    tracemalloc.start()
    for _ in range(1000):
        rearranged(table)
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert left < 20_000
    assert sys.getrefcount(table) == references


@compiled
def arithmetic(x, y, z, out):
    out[0], out[1], out[2], out[3] = x // y, x % y, x // 8, x % 8
    out[4], out[5] = (x - z) * z + y, z * complex(x, 2) - z.imag * len(out)
    out[6] = 0
    for step in range(y, x):
        out[6] += step
        for back in range(step, -2, -3):
            out[6] += 1j * back


@pytest.mark.parametrize("x", [-17, -8, 0, 5, 16])
@pytest.mark.parametrize("y", [-3, -1, 1, 4])
def test_kernels_divide_loop_and_multiply_as_python_does(x, y):
    ours, twin = np.zeros((2, 7), complex)
    arithmetic(x, y, 2 - 3j, ours)
    arithmetic.__wrapped__(x, y, 2 - 3j, twin)
    assert ours.tolist() == twin.tolist()
    arithmetic(x, 0, 1j, ours)
    assert ours[0] == 0
