"""A signal stops a command even where Python ignores the handler's exception."""

import ctypes
import signal
import time
from contextlib import suppress

import pytest

from fddsim.base.signals import stopping_on_signals


def in_a_finaliser(number):
    class Doomed:
        def __del__(self):
            signal.raise_signal(number)

    Doomed()


def in_a_ctypes_callback(number):
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(number))()


def in_a_bare_except(number):
    with suppress(BaseException):
        signal.raise_signal(number)


def work(seconds):
    for _ in range(int(seconds * 100)):
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("send", [in_a_finaliser, in_a_ctypes_callback, in_a_bare_except])
@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_an_ignored_exception_is_raised_again(send, number, raised, capsys):
    def command():
        with stopping_on_signals():
            send(number)
            work(5)

    with pytest.raises(raised):
        command()
    assert capsys.readouterr().err == ""


def test_a_slow_clean_up_is_not_interrupted():
    done = []

    def command():
        with stopping_on_signals():
            try:
                signal.raise_signal(signal.SIGTERM)
            finally:
                work(0.35)
                done.append(True)

    with pytest.raises(SystemExit, match="143"):
        command()
    assert done


def test_an_interrupted_library_s_own_error_gives_no_traceback():
    def command():
        with stopping_on_signals():
            in_a_ctypes_callback(signal.SIGTERM)
            raise RuntimeError("no compiled object yet")

    with pytest.raises(SystemExit, match="143"):
        command()
