"""Time the generation of trees: python benchmarks/trees.py

The large two-moment tree is set against NumPy drawing as many normal numbers, in the same run.
"""

import timeit

import numpy as np

from stochalm import trees
from stochalm.bench._machine import peak_mb
from stochalm.trees import markets


def seconds(work):
    return min(timeit.repeat(work, number=1, repeat=5))


def two_moments_of(count):
    rng = np.random.default_rng(0)
    return {
        "assets": [f"asset{number}" for number in range(count)],
        "mean": rng.uniform(0.03, 0.09, count),
        "std": rng.uniform(0.05, 0.25, count),
        "correlation": np.corrcoef(rng.normal(size=(count, 60)) + 0.7 * rng.normal(size=60)),
    }


def two_moments():
    market, branching = markets.Normal(**two_moments_of(4)), [100, 10, 10, 10, 10]
    ours = seconds(lambda: trees.generate(market, branching))
    peak = peak_mb()
    tree = trees.generate(market, branching)
    numpy = seconds(lambda: np.random.default_rng(0).standard_normal((len(tree) - 1, 4)))
    error = trees.moment_errors(tree, market)[["mean", "std", "correlation"]].max(axis=None)
    print(
        f"two moments, 4 assets, {len(tree):,} nodes: {ours:.3f} s, {ours / numpy:.1f} times "
        f"NumPy's {numpy:.3f} s; peak {peak:.0f} MB; "
        f"largest error {error:.0e}"
    )


def four_moments(count, branching):
    skewness = np.linspace(-1, 1, count)
    market = markets.StatedMoments(
        **two_moments_of(count), skewness=skewness, kurtosis=3.5 + 2 * skewness**2
    )
    ours = seconds(lambda: trees.generate(market, branching, arbitrage_free=True))
    tree = trees.generate(market, branching, arbitrage_free=True)
    print(
        f"four moments, {count} assets, {'-'.join(map(str, branching))}: {ours:.3f} s; largest "
        f"error {trees.moment_errors(tree, market).max(axis=None):.0e}; "
        f"{len(trees.find_arbitrage(tree))} nodes with arbitrage"
    )


if __name__ == "__main__":
    two_moments()
    four_moments(20, [2000])
    four_moments(3, [40, 30])
