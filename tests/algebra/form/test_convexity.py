import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, Tree, blocks
from tests.examples import fan

# With fewer observations than assets the covariance is singular, so rounding makes it indefinite.
RETURNS = np.random.default_rng(3).normal(0.005, 0.04, (8, 20))
EXACT = np.cov(RETURNS.T)
DEVIATIONS = np.outer(*[np.sqrt(np.diag(EXACT))] * 2)
SINGLE = EXACT.astype("float32").astype(float)


def _by_hand(matrix, w):
    return sum(matrix[i, j] * w[i] * w[j] for i in w for j in w)


def _portfolio(matrix, form=blocks.quadratic_form, sense="min", least=0):
    def rule(m, node, parent):
        if node.is_leaf:
            return node["v"] * form(matrix, parent.w)
        m.w = pyo.Var(range(20), bounds=(least, None))
        m.whole = pyo.Constraint(expr=sum(m.w.values()) == 1)
        return (1 if sense == "max" else -1) * sum(RETURNS.mean(axis=0)[i] * m.w[i] for i in m.w)

    return Program(fan("v", [4.0, 12.0], [0.25, 0.75]), rule, sense)


@pytest.fixture(scope="module")
def optimum():
    result = _portfolio(EXACT).solve()
    assert result.status == "optimal" and "eigenvalue" not in " ".join(result.notes)
    return result.objective


@pytest.mark.parametrize(
    "rounded",
    [
        SINGLE,
        np.cov(RETURNS.T.astype("float32"), dtype="float32").astype(float),
        EXACT.round(6),
        EXACT.round(4),
        np.vectorize(lambda entry: float(f"{entry:.3g}"))(EXACT),
        (EXACT / DEVIATIONS).round(2) * DEVIATIONS,
    ],
)
def test_quadratic_form_repairs_rounding_and_says_so(rounded, optimum):
    least = np.linalg.eigvalsh(rounded)[0]
    program = _portfolio(rounded)
    result = program.with_tree(program.tree).solve()
    assert result.status == "optimal"
    assert sum(f"has the eigenvalue {least:.2g}" in note for note in result.notes) == 1
    # The weights sum to 1, and the risk aversion averages 10.
    assert abs(result.objective - optimum) <= 10 * np.linalg.norm(rounded - EXACT, 2) + 1e-8


def test_a_negated_covariance_is_repaired_for_a_maximum(optimum):
    assert _portfolio(-SINGLE, sense="max").solve().objective == pytest.approx(-optimum, rel=1e-5)


@pytest.mark.parametrize("method", ["ef", "tree"])
def test_a_form_written_by_hand_is_solved_within_the_gap(method, optimum):
    result = _portfolio(SINGLE, _by_hand).solve(method)
    w = np.array(list(result.root["w"].values()))
    assert result.status == "optimal" and "misses convexity" in " ".join(result.notes)
    assert result.objective == pytest.approx(10 * w @ SINGLE @ w - RETURNS.mean(axis=0) @ w, 1e-10)
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert result.objective - result.bound <= 1.001 * result.gap * abs(result.objective)
    assert result.gap <= 1e-6


@pytest.mark.parametrize(("matrix", "least"), [(SINGLE, None), (EXACT.round(5), 0)])
def test_by_hand_an_effect_beyond_the_gap_is_refused(matrix, least):
    eigenvalue = 4 * np.linalg.eigvalsh(matrix)[0]
    with pytest.raises(InputError, match=rf"eigenvalues run from {eigenvalue:.3g}.*quadratic_form"):
        _portfolio(matrix, _by_hand, least=least).solve()


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 2], [2, 1]],
        [[1, 0], [0, -1e-9]],
        [[1, 1.001234], [1.001234, 1]],
        [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]],
    ],
)
def test_quadratic_form_repairs_nothing_else(matrix):
    def rule(m, node, parent):
        m.x = pyo.Var(range(len(matrix)), bounds=(-1, 1))
        return blocks.quadratic_form(matrix, m.x)

    with pytest.raises(InputError, match=rf"from {np.linalg.eigvalsh(matrix)[0]:.3g} to"):
        Program(Tree([-1]), rule).solve()


@pytest.mark.parametrize("dent", [1e-6, 1e-9, 1e-13])
@pytest.mark.parametrize("size", [None, 1e3, 1e9])
@pytest.mark.parametrize("across_nodes", [False, True])
def test_a_shallow_saddle_is_refused(dent, size, across_nodes):
    def rule(m, node, parent):
        m.x, m.y = (pyo.Var(bounds=size and (-size, size)) for _ in "xy")
        if not across_nodes:
            return (m.x - m.y) ** 2 - dent * m.x**2
        return m.x**2 if node.is_root else m.x**2 * (1 - dent) - 2 * m.x * parent.x

    with pytest.raises(InputError, match=r"non-convex.*eigenvalues"):
        Program(Tree([-1, 0]), rule).solve()
