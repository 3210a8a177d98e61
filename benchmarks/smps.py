"""Time the SMPS reader: STOCHALM_SHARED=FOLDER python benchmarks/smps.py

Reading sgpf5y-6, from FOLDER/smps, is set against HiGHS solving its extensive form with default
options. Those favour HiGHS: tiny probabilities let it stop short of the optimum. Then files of
doubling size show whether the time per megabyte stays level.
"""

import os
import tempfile
import time
import timeit
from pathlib import Path

import highspy
import numpy as np

import stochalm
from stochalm.algebra.form._extensive import ExtensiveForm
from stochalm.backends._highs import _QuietHighs
from stochalm.program import problem_of

ITEMS = 20


def reading_seconds(core):
    return min(timeit.repeat(lambda: stochalm.read_smps(core), number=1, repeat=3))


def megabytes(core):
    return sum(core.with_suffix(end).stat().st_size for end in (".cor", ".tim", ".sto")) / 1e6


def highs_seconds(program):
    """The time of HiGHS's solve alone, without that of loading the program."""
    highs = _QuietHighs()
    highs.passModel(highs_model(program))
    started = time.perf_counter()
    highs.run()
    seconds = time.perf_counter() - started
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return seconds, highs.getObjectiveValue()


def highs_model(program):
    form, model = ExtensiveForm.of(problem_of(program).compiled), highspy.HighsLp()
    model.num_row_, model.num_col_ = form.matrix.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = form.cost, form.lower, form.upper
    model.row_lower_, model.row_upper_ = form.row_lower, form.row_upper
    model.a_matrix_.start_, model.a_matrix_.index_ = form.matrix.indptr, form.matrix.indices
    model.a_matrix_.value_ = form.matrix.data
    return model


def against_highs():
    core = Path(os.environ.get("STOCHALM_SHARED", "")) / "smps" / "sgpf5y-6.cor"
    if not core.exists():
        print("sgpf5y-6: skipped; set STOCHALM_SHARED to a folder that holds smps/sgpf5y-6.*")
        return
    ours = reading_seconds(core)
    highs, objective = highs_seconds(stochalm.read_smps(core))
    print(
        f"sgpf5y-6, {megabytes(core):.1f} MB: read in {ours:.2f} s, {ours / highs:.2f} times the "
        f"{highs:.2f} s in which HiGHS stops at {objective:.3f}"
    )


def newsvendor(folder, items, scenarios):
    """The core of a problem whose scenarios each give a demand for every item."""
    rng, core = np.random.default_rng(0), folder / "news.cor"
    rows = [f" L {kind}{item}" for item in range(items) for kind in "SD"]
    buying = [f" B{item} COST 1 S{item} -1" for item in range(items)]
    selling = [f" X{item} COST -3 S{item} 1\n X{item} D{item} 1" for item in range(items)]
    stoch = ["STOCH", "SCENARIOS"]
    for number in range(scenarios):
        stoch.append(f" SC S{number} {f'S{number - 1}' if number else 'ROOT'} {1 / scenarios} T2")
        stoch += [f" RHS D{item} {value:.6f}" for item, value in enumerate(rng.random(items))]
    for ending, lines in {
        ".cor": ["NAME", "ROWS", " N COST", *rows, "COLUMNS", *buying, *selling],
        ".tim": ["TIME", "PERIODS", " B0 COST T1", " X0 S0 T2"],
        ".sto": stoch,
    }.items():
        core.with_suffix(ending).write_text("\n".join([*lines, "ENDATA\n"]))
    return core


def against_size(title, shapes):
    first = None
    for items, scenarios in shapes:
        with tempfile.TemporaryDirectory() as folder:
            core = newsvendor(Path(folder), items, scenarios)
            size, seconds = megabytes(core), reading_seconds(core)
        first = first or seconds / size
        print(
            f"{title}, {size:5.1f} MB: {seconds:5.2f} s, per MB {seconds / size / first:.2f} "
            "times the first"
        )


if __name__ == "__main__":
    against_highs()
    against_size("more scenarios", [(ITEMS, 2500 << doubling) for doubling in range(5)])
    against_size("a larger core", [(4000 << doubling, 2) for doubling in range(5)])
