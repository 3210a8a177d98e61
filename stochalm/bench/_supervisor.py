"""Start a run's processes, hold them to the limits, and leave none behind."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psutil

from stochalm.base import launcher
from stochalm.bench._machine import MB
from stochalm.bench._records import Contender, Job, Problem, Run, Settings, seconds_allowed

_POLL_SECONDS, _SEARCH_SECONDS, _EXIT_SECONDS = 0.05, 0.5, 2.0
_LAST_LINES, _LAST_BYTES = 12, 4000


def supervised_run(
    problem: Problem,
    contender: Contender,
    repeat: int,
    settings: Settings,
    on_phase: Callable[[str], None],
) -> tuple[Run, dict[str, Any]]:
    """The record of a run, however it ends, and the problem's sizes if it got that far."""
    started = datetime.now(UTC).isoformat(timespec="seconds")
    with tempfile.TemporaryDirectory(prefix="stochalm-bench-") as name:
        folder = Path(name)
        job = Job(
            paths=problem.paths, contender=contender, settings=settings, supervisor=os.getpid()
        )
        (folder / "job.json").write_text(job.model_dump_json(), encoding="utf-8")
        command = [sys.executable, "-P", "-m", "stochalm.bench._worker", name]
        if contender.ranks > 1:
            command = [launcher(), "-n", str(contender.ranks), *command]
        family = _Family(command, folder / "output")
        try:
            found, sizes = _watched(family, folder, settings, on_phase)
        finally:
            family.end()
    found |= contender._asdict()
    return Run(problem=problem.name, repeat=repeat, started=started, **found), sizes


class _Family:
    """A process in a group of its own, and its descendants, which MPI puts in other groups."""

    def __init__(self, command: list[str], output: Path) -> None:
        with output.open("wb") as file:
            self._leader = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True
            )
        self._members = {psutil.Process(self._leader.pid)}
        self._searched = 0.0

    def exit_status(self) -> int | None:
        return self._leader.poll()

    def resident_mb(self) -> float:
        if time.monotonic() - self._searched > _SEARCH_SECONDS:
            self._search()
        total = 0
        for member in self._members:
            with suppress(psutil.Error):
                total += member.memory_info().rss
        return total / MB

    def wait(self, seconds: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._leader.wait(seconds)

    def end(self) -> None:
        self._search()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._leader.pid, signal.SIGKILL)
        for member in self._members:
            with suppress(psutil.Error):
                member.kill()  # psutil first checks that the id has not been reused.
        self._leader.wait()

    def _search(self) -> None:
        self._members = {member for member in self._members if member.is_running()}
        seen: set[psutil.Process] = set()
        for member in sorted(self._members, key=lambda member: member.pid != self._leader.pid):
            if member not in seen:
                with suppress(psutil.Error):
                    seen.update(member.children(recursive=True))
        self._members |= seen
        self._searched = time.monotonic()


def _watched(
    family: _Family, folder: Path, settings: Settings, on_phase: Callable[[str], None]
) -> tuple[dict[str, Any], dict[str, Any]]:
    phase, since, seen_mb, limit_mb = "", 0.0, 0.0, settings.memory_limit_mb
    while True:
        exit_status, state = family.exit_status(), _state(folder)
        found = state["run"]
        if state["phase"] != phase:
            phase, since = state["phase"], time.monotonic()
            on_phase(phase)
        if phase == "done":
            family.wait(_EXIT_SECONDS)
            # A peak can come and go between two looks.
            if (seen_mb := found.get("peak_memory_mb", 0.0)) <= limit_mb:
                return found, state["sizes"]
            phase = "building or solving"
        # The check is ours, so what it takes is not held against the solver.
        elif phase != "checking":
            seen_mb = max(seen_mb, family.resident_mb())

        if seen_mb > limit_mb:
            status, note = "memory", f"It passed the limit of {limit_mb:,} MB while {phase}."
        elif exit_status is not None:
            status = "crashed"
            note = f"It {_ending(exit_status)} while {phase}.\n{_last_lines(folder / 'output')}"
        elif (waited := time.monotonic() - since) > seconds_allowed(phase, settings):
            status, note = "timeout", f"It was ended after {waited:.1f} s of {phase}."
        else:
            time.sleep(_POLL_SECONDS)
            continue
        notes = [*found.get("notes", []), note.rstrip()]
        return found | {"status": status, "notes": notes, "peak_memory_mb": seen_mb}, state["sizes"]


def _state(folder: Path) -> dict[str, Any]:
    for name in ("done.json", "state.json"):
        with suppress(FileNotFoundError):
            return json.loads((folder / name).read_bytes())
    return {"phase": "starting", "run": {}, "sizes": {}}


def _ending(exit_status: int) -> str:
    if exit_status >= 0:
        return f"exited with status {exit_status}"
    return f"died of signal {-exit_status} ({signal.strsignal(-exit_status)})"


def _last_lines(output: Path) -> str:
    with output.open("rb") as file:
        file.seek(max(0, output.stat().st_size - 10 * _LAST_BYTES))
        lines = file.read().decode(errors="replace").splitlines()
    telling = [line for line in lines if line.strip() and not line.startswith("Extension modules")]
    return "\n".join(telling[-_LAST_LINES:])[-_LAST_BYTES:]
