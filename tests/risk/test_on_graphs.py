"""Each measure by SDDP on a policy graph, against the extensive form of its tree."""

import numpy as np
import pytest

from stochalm import PolicyGraph
from stochalm.risk import CVaR, DistributionallyRobust, Entropic, Utility, WorstCase
from tests.risk.reference import program
from tests.risk.test_nested_on_trees import STAGED, TAIL
from tests.support import slow

MEASURES = {name: risk for name, (_, risk) in STAGED.items()} | {
    "nested CVaR": TAIL,
    "very averse": Entropic(risk_aversion=3),
    "very robust": DistributionallyRobust(radius=0.5),
    "CVaR of the total": CVaR(level=0.7, weight=0.3),
    "worst total": WorstCase(),
    "mean and worst total": WorstCase(weight=0.15),
    "utility": Utility(function="power", risk_aversion=3, between=(30, 400), error=1),
}


def lattice(stages):
    """Two regimes with unequal outcomes, of which one is a crash that cannot happen."""
    rng = np.random.default_rng(3)

    def state(count):
        returns = [*rng.lognormal((0.08, 0.02), (0.25, 0.05), (count, 2)), (0.2, 0.9)]
        chances = [*rng.dirichlet(np.full(count, 3)), 0.0]
        outcomes = [
            {"probability": chance, "growth": {"stocks": stocks, "bonds": bonds}}
            for chance, (stocks, bonds) in zip(chances, returns, strict=True)
        ]
        return {"due": rng.uniform(0, 5), "outcomes": outcomes}

    later = [[state(2), state(1)] for _ in range(stages)]
    moves = [[[0.7, 0.3]], *[[[0.8, 0.2], [0.45, 0.55]]] * (stages - 1)]
    return PolicyGraph.markov([{"due": 1.0}, *later], moves)


@pytest.mark.parametrize(
    ("name", "stages", "sense"),
    [
        ("mixed", 2, "max"),
        ("entropic", 2, "min"),
        ("CVaR of the total", 2, "max"),
        *(slow(name, 3, ("max", "min")[at % 2]) for at, name in enumerate(MEASURES)),
    ],
)
def test_sddp_agrees_with_the_extensive_form(name, stages, sense):
    wary = program(lattice(stages), sense, risk=MEASURES[name])
    on_tree = wary.with_tree(wary.graph.unroll())
    expected = on_tree.solve("ef", gap=1e-8)
    assert expected.status == "optimal"
    for own in (wary, on_tree):
        result = own.solve("sddp", solver="highs")
        assert result.status == "optimal"
        assert (result.bound, result.objective) == pytest.approx([expected.objective] * 2, rel=2e-6)
