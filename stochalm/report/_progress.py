"""Show what a long command is doing: one live line on a terminal, sparse plain lines elsewhere."""

from __future__ import annotations

import threading
import time
from typing import TYPE_CHECKING, Self

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from stochalm.base import printable

if TYPE_CHECKING:
    from stochalm.program import Progress

# In a log the pause between lines doubles, from the first of these to the last.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0


class ProgressDisplay:
    """A context in which ``step`` and ``iteration`` are shown on a console, if there is one."""

    def __init__(self, console: Console | None) -> None:
        self._console = console = console or Console(quiet=True, force_interactive=False)
        self._line = "Starting"
        self._started = self._printed = time.monotonic()
        self._pause = _FIRST_PAUSE
        self._spinner = Spinner("line" if console.options.ascii_only else "dots")
        self._announcement = threading.Timer(_FIRST_PAUSE, self._print)
        self._live = None
        if console.is_interactive:
            self._live = Live(
                console=console, get_renderable=self._render, transient=True, refresh_per_second=8
            )

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Clear the line, and give the terminal its cursor back."""
        self._announcement.cancel()
        if self._live:
            self._live.stop()

    def step(self, description: str, *, always: bool = False) -> None:
        """Announce the next step of the work. A log gets only slow steps, unless told otherwise."""
        self._announcement.cancel()
        self._line = printable(description)
        if self._live:
            return
        if always:
            self._print()
        else:
            self._announcement = threading.Timer(_FIRST_PAUSE, self._print)
            self._announcement.start()

    def iteration(self, progress: Progress) -> None:
        """The callback for ``Program.solve``."""
        figures = [
            f"{name} {value:{spec}}"
            for name, value, spec in (
                ("iteration", progress.iteration, "d"),
                (
                    "estimate" if progress.method == "sddp" else "objective",
                    progress.objective,
                    ".7g",
                ),
                ("bound", progress.bound, ".7g"),
                ("gap", progress.gap, ".1e"),
            )
            if value is not None
        ]
        self.advance(f"{progress.method}: {', '.join(figures) or 'working'}")

    def advance(self, description: str) -> None:
        """Say how far a step has come. A log gets this at growing intervals."""
        self._line = printable(description)
        if not self._live and time.monotonic() - self._printed >= self._pause:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            self._print()

    def _print(self) -> None:
        self._printed = time.monotonic()
        self._console.print(self._text(), soft_wrap=True)

    def _text(self) -> Text:
        return Text.assemble((f"{time.monotonic() - self._started:5.1f} s  ", "dim"), self._line)

    def _render(self) -> Spinner:
        self._spinner.update(text=self._text())
        return self._spinner
