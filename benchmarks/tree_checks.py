"""Time the checks of trees: python benchmarks/tree_checks.py

Each is set against SciPy's HiGHS solving an LP for each node, or each pair, in the same run.
"""

import timeit

import numpy as np
from scipy.optimize import linprog

from stochalm import Tree, trees
from stochalm.trees.check._arbitrage import arbitrage_warning

SAMPLE = 100


def seconds(work):
    return min(timeit.repeat(work, number=1, repeat=3))


def random_tree(branching, seed):
    bare = Tree.from_branching(branching)
    returns = np.random.default_rng(seed).normal(0.05, 0.1, (4, len(bare)))
    return bare.with_data({"return": dict(zip("abcd", returns, strict=True))})


def families(tree):
    """The returns of the last few families of ten."""
    return np.column_stack(list(tree["return"].values()))[-10 * SAMPLE :].reshape(SAMPLE, 10, 4)


def arbitrage():
    tree = random_tree([100, 10, 10, 10, 10], 0)
    inner, sample = len(tree) - tree.scenarios, families(tree)
    ours = seconds(lambda: trees.find_arbitrage(tree))
    peer = seconds(lambda: [linprog(np.ones(10), A_eq=1 + r.T, b_eq=np.ones(4)) for r in sample])
    print(
        f"arbitrage at {inner:,} nodes: {ours:.3f} s, {peer / SAMPLE * inner / ours:,.0f} times "
        f"as fast as an LP a node (timed on {SAMPLE}); the quick check takes "
        f"{seconds(lambda: arbitrage_warning(tree)):.3f} s"
    )


def distance():
    first, second = random_tree([10, 10, 10], 1), random_tree([10, 10, 10], 2)
    pairs = 1 + 10**2 + 100**2
    costs = np.linalg.norm(families(first)[:, :, None] - families(second)[:, None], axis=3)
    margins = np.vstack([np.kron(np.eye(10), np.ones(10)), np.kron(np.ones(10), np.eye(10))])
    ours = seconds(lambda: trees.nested_distance(first, second))
    peer = seconds(lambda: [linprog(c.ravel(), A_eq=margins, b_eq=np.ones(20)) for c in costs])
    print(
        f"nested distance, 10-10-10: {ours:.3f} s, {peer / SAMPLE * pairs / ours:,.0f} times as "
        f"fast as an LP a pair (timed on {SAMPLE})"
    )


if __name__ == "__main__":
    arbitrage()
    distance()
