"""End a command that does not heed a signal. This runs as a script, in a process of its own.

A thread cannot do it, since some solvers hold Python's lock for as long as they run. Standard
input brings one byte for each signal that the command gets, and for each event below. A byte on
standard output asks the command to leave; if it cannot even do that, it is killed.
"""

import math
import os
import select
import signal
import sys
import time

SOLVING, ITERATION, HEEDED, FINISHING = b"sihf"

SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ECHO_SECONDS = 0.5  # a scheduler and a launcher may each deliver the same signal
_SECONDS_TO_LEAVE, _SECONDS_TO_HEED, _SECONDS_TO_STOP = 1.0, 5.0, 60.0
_ITERATIONS_TO_HEED = 3
_DEFERENCE_SECONDS = 25.0  # other ranks may be waiting for the first, which knows more


def _is_overdue(is_first_rank: bool) -> bool:
    """Follow the command until it has ended, or has taken too long after a signal."""
    phase, signalled, last, longest = None, math.inf, 0.0, 0.0
    while True:
        patience = {None: _SECONDS_TO_LEAVE, HEEDED: _SECONDS_TO_STOP, FINISHING: math.inf}.get(
            phase, max(_SECONDS_TO_HEED, _ITERATIONS_TO_HEED * longest)
        )
        if phase and not is_first_rank:
            patience += _DEFERENCE_SECONDS
        left = signalled + patience - time.monotonic()
        if not select.select([0], [], [], None if left == math.inf else max(left, 0))[0]:
            return True
        if not (events := os.read(0, 4096)):
            return False
        now = time.monotonic()
        for event in events:
            if event in SIGNALS:
                if now > signalled + _ECHO_SECONDS:
                    return True
                signalled = min(signalled, now)
            elif event in (SOLVING, ITERATION, HEEDED, FINISHING):
                longest = max(longest, now - last) if event == ITERATION else longest
                phase, last = event, now


def _watch(command: int, is_first_rank: bool) -> None:
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if not _is_overdue(is_first_rank):
        return
    os.write(1, b"!")
    deadline = time.monotonic() + _SECONDS_TO_LEAVE
    while os.getppid() == command:
        if time.monotonic() > deadline:
            show_cursor = b"\x1b[?25h\n" * os.isatty(2)
            try:
                if is_first_rank:
                    os.write(2, show_cursor + b"error: the solver cannot be interrupted; killed\n")
            finally:
                os.kill(command, signal.SIGKILL)
            return
        time.sleep(0.02)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2] == "first")
