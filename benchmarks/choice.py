"""What ``auto`` chooses on the public SMPS problems, against every method and back end."""

import csv
import os
from pathlib import Path

from stochalm import read_smps
from stochalm.program import problem_of

CHOICES = {
    "`tree`": {"method": "tree"},
    **{
        name: {"method": "ef", "solver": name}
        for name in ("highs-simplex", "highs-ipx", "highs-hipo", "piqp")
    },
}


def _seconds(program, limit, **options):
    """The best of up to three solves; None unless the one that was asked for solved it."""
    times = []
    while len(times) < 3 and sum(times) < 2:
        result = program.solve(time_limit=limit, **options)
        if result.status != "optimal" or any("Fell back" in note for note in result.notes):
            return None, result
        times.append(result.seconds["solve"])
    return min(times), result


def choosing():
    if "STOCHALM_SHARED" not in os.environ:
        return None
    folder = Path(os.environ["STOCHALM_SHARED"]) / "smps"
    lines = [
        f"| Problem | Columns | `auto` | {' | '.join(CHOICES)} | `auto` / best |",
        "|---" * (4 + len(CHOICES)) + "|",
    ]
    for row in csv.DictReader((folder / "answers.csv").read_text().splitlines()):
        program = read_smps(*(folder / row[kind] for kind in ("core", "time", "stoch")))
        if program.columns < 8000 or problem_of(program).compiled.is_integer:
            continue
        auto, chosen = _seconds(program, None)
        times = [_seconds(program, 3, **options)[0] for options in CHOICES.values()]
        cells = " | ".join("-" if seconds is None else f"{seconds:.2g}" for seconds in times)
        best = min(seconds for seconds in (*times, auto) if seconds)
        name = chosen.method if chosen.method == "tree" else chosen.solver
        lines.append(
            f"| {Path(row['stoch']).stem} | {program.columns:,} | {auto:.2g} ({name}) | {cells} | {auto / best:.2f} |"
        )
    return "\n".join(lines)
