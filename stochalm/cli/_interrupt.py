"""Ctrl-C and SIGTERM: keep a solve's best result, and end anything else promptly."""

import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from stochalm.base import MOVING
from stochalm.cli import _watchdog
from stochalm.cli._output import print_error, speaks
from stochalm.cli._status import INTERRUPTED
from stochalm.methods import SIGNALLED


class Interruption:
    """Until ``solving``, a signal raises ``KeyboardInterrupt``. From then on it is only noted."""

    def __init__(self, watchdog: socket.socket) -> None:
        self._watchdog, self._is_solving = watchdog, False
        self.is_asked = False

    def solving(self) -> None:
        """From here on there may be a result to keep."""
        self._is_solving = True
        self._tell(_watchdog.SOLVING)

    def should_stop(self) -> bool:
        """For the callback of a solve, after each iteration."""
        is_asked = self.is_asked
        self._tell(_watchdog.HEEDED if is_asked else _watchdog.ITERATION)
        return is_asked

    def finishing(self) -> None:
        """The result is being written and printed, which only a second signal cuts short."""
        SIGNALLED.clear()
        self._tell(_watchdog.FINISHING)

    def on_signal(self, *_: object) -> None:
        """The handler of the signals."""
        was_asked, self.is_asked = self.is_asked, True
        if not (self._is_solving or was_asked):
            raise KeyboardInterrupt
        SIGNALLED.set()

    def _tell(self, event: int) -> None:
        with suppress(OSError):
            self._watchdog.send(bytes([event]))


@contextmanager
def interruptible(clean_up: Callable[[], None]) -> Iterator[Interruption]:
    """End the process if the block is slow to heed a signal. It must write files atomically."""
    ours, theirs = socket.socketpair()
    orders, ordering = os.pipe()
    ours.setblocking(False)
    is_first, interruption = speaks(), Interruption(ours)
    command = [sys.executable, "-I", "-S", _watchdog.__file__, str(os.getpid())]
    with theirs:
        watchdog = subprocess.Popen(
            [*command, "first" if is_first else "other"],
            stdin=theirs.fileno(),
            stdout=ordering,
            start_new_session=True,
        )
    os.close(ordering)

    def leave_when_told() -> None:
        if os.read(orders, 1):
            try:
                MOVING.acquire()
                clean_up()
                if is_first:
                    print_error("interrupted")
            finally:
                os._exit(INTERRUPTED)
        os.close(orders)

    threading.Thread(target=leave_when_told, daemon=True).start()
    # Python writes each signal's number there at once, even while compiled code runs.
    wakeup = signal.set_wakeup_fd(ours.fileno(), warn_on_full_buffer=False)
    handlers = {
        number: signal.signal(number, interruption.on_signal)
        for number in _watchdog.SIGNALS
        if signal.getsignal(number) != signal.SIG_IGN  # as a shell sets for a background job
    }
    try:
        yield interruption
    finally:
        signal.set_wakeup_fd(wakeup)
        SIGNALLED.clear()
        watchdog.kill()
        watchdog.wait()
        ours.close()
        for number, handler in handlers.items():
            signal.signal(number, handler)
