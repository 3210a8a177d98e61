"""Time simulations of 10,000 paths of 30 years: python -m benchmarks.policies

Each is set against NumPy drawing as many normal numbers as its paths take, in the same run.
"""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.trees import seconds, two_moments_of
from stochalm import trees
from stochalm.formats import read_study
from stochalm.models.dutch_pension._model import _first_policy, _simulate
from stochalm.policies import CPPI, Portfolio, simulate
from stochalm.trees.markets import Lognormal

MODELS = Path(__file__).parent.parent / "models"
PATHS, YEARS = 10_000, 30


def bundled(name):
    return read_study(MODELS / f"{name}.toml", overrides={"paths": PATHS, "years": YEARS}).model


def cases():
    """The name, how to draw the paths, how to simulate on them, and the normal numbers a year."""
    market = Lognormal(**two_moments_of(4))
    fund = Portfolio(wealth=1.2, liability=1, liability_growth=0.03, transaction_cost=0.002)
    rule = CPPI(risky={"asset0": 0.5, "asset1": 0.3, "asset2": 0.2}, safe="asset3", multiplier=3)
    for name, steps in (("yearly", 1), ("monthly", 12)):
        draw = partial(trees.simulate, market, PATHS, [1 / steps] * steps * YEARS)
        yield f"CPPI with costs, 4 assets, {name}", draw, partial(simulate, fund, rule), 4 * steps

    dutch, italian, danish = map(bundled, ("dutch-pension", "prometeia", "with-profits"))
    first = partial(_simulate, dutch, _first_policy(dutch))
    yield "Dutch pension, yearly", dutch._sample, first, 8
    mix = partial(italian._simulate, {"long_bonds": 0.9, "stocks": 0.1}, guarantee=0.04)
    yield "Prometeia, yearly", italian._sample, mix, 4
    yield "With-profits, quarterly", danish._paths, partial(danish._simulate, 1.3, 0.3), 20


def row(name, draw, run, normals):
    numpy = seconds(lambda: np.random.default_rng(0).standard_normal((YEARS * normals, PATHS)))
    whole, paths = seconds(lambda: run(draw())), draw()
    further = seconds(lambda: run(paths))
    return f"| {name} | {whole:.3f} | {further:.3f} | {numpy:.3f} | {whole / numpy:.1f} | {further / numpy:.1f} |"


if __name__ == "__main__":
    print(
        "| Fund | Paths and a policy | A further policy | NumPy | First / NumPy | Further / NumPy |"
    )
    print("|---|---|---|---|---|---|")
    for case in cases():
        print(row(*case), flush=True)
