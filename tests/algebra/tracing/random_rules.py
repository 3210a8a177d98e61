"""Random rules that put a node's data through many Python constructs, on random ragged trees."""

import copy
import functools
import math
import numbers
import operator
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

from tests.support import ragged_graph

PRICE = pyo.Param(mutable=True, initialize=1.5)
PRICE.construct()


@functools.singledispatch
def _dispatched(v):
    return v


@_dispatched.register
def _(v: float):
    return max(v, 0)


def _matched(v):
    match v:
        case float() | int():
            return min(v, 5)
    return v


def _matched_comparison(v):
    match v < 0:
        case True:
            return 0
    return v


def _attempt(attempt, errors, otherwise):
    try:
        return attempt()
    except errors:
        return otherwise


def _used_twice(v, w):
    is_less = v < w
    return pyo.Expr_if(is_less, v, w) + 3 * (is_less is True)


def _generated(*values):
    yield from (value / 2 for value in values)


# Each takes two numbers of a node and one of its dicts. These need no real value.
PLAIN = [
    lambda v, w, d: v,
    lambda v, w, d: 2 * v - w / 3,
    lambda v, w, d: v * w + 1,
    lambda v, w, d: v / (1 + w**2),
    lambda v, w, d: abs(v - w),
    lambda v, w, d: np.maximum(v, 0) + np.minimum(w, 1),
    lambda v, w, d: np.exp(-abs(v)) + pyo.sqrt(1 + w * w),
    lambda v, w, d: pyo.Expr_if(v >= w, v, -w),
    lambda v, w, d: pyo.Expr_if(pyo.exp(v) < 1, 0, v),
    lambda v, w, d: PRICE * v + pyo.value(PRICE),
    lambda v, w, d: sum(d.values()),
    lambda v, w, d: sum(len(key) * value for key, value in sorted(d.items())),
    lambda v, w, d: d.get("rare", v) + len(d) + ("rare" in d),
    lambda v, w, d: {**d, "p": w}["p"] + dict(d)["q"],
    lambda v, w, d: d["p"] if isinstance(d, dict) and isinstance(d, Mapping) else w,
    lambda v, w, d: functools.reduce(operator.add, _generated(v, w)),
    lambda v, w, d: np.array([1.0, -2.0]) @ np.array([v, w], dtype=object),
    lambda v, w, d: SimpleNamespace(rate=v).rate if v is not None else w,
    lambda v, w, d: 0 if isinstance(v, str | list) else v,
    lambda v, w, d: _attempt(lambda: d["rare"], KeyError, w),
]
# With formulas these raise, or go another way. Most differ only where a number is rare.
AWKWARD = [
    lambda v, w, d: max(v, 0) if isinstance(v, float) else v,
    lambda v, w, d: min(v, 5) if isinstance(v, numbers.Real) else v,
    lambda v, w, d: v + 1 if isinstance(v, int) else v,
    lambda v, w, d: max(v, w - 5) if type(v - w) is float else v,
    lambda v, w, d: abs(v) if v.__class__.__name__ == "float" else v,
    lambda v, w, d: abs(v) if np.isscalar(v) else v,
    lambda v, w, d: abs(v) if hasattr(v, "is_integer") else v,
    lambda v, w, d: v if callable(v) else abs(v),
    lambda v, w, d: abs(v) if pyo.is_constant(v) else v,
    lambda v, w, d: v if np.asarray(v).dtype == object else abs(v),
    lambda v, w, d: {float: lambda u: max(u, 0)}.get(type(v), lambda u: u)(v),
    lambda v, w, d: {float: abs}.get(type(v), operator.pos)(v),
    lambda v, w, d: {float: functools.partial(min, 5)}.get(type(v), operator.pos)(v),
    lambda v, w, d: (v - w + 4, abs(v - w + 4))[isinstance(v, float)],
    lambda v, w, d: np.maximum(v, -99 * (not isinstance(v, float))),
    lambda v, w, d: _dispatched(v),
    lambda v, w, d: _matched(v),
    lambda v, w, d: _matched_comparison(v),
    lambda v, w, d: 0 if (v < 0) is True else v,
    lambda v, w, d: 0 if operator.eq(v < 0, True) else v,
    lambda v, w, d: 0 if (pyo.exp(v) < 1) is True else v,
    lambda v, w, d: v + ((v < 0) is True) * ((w < 1) is True),
    lambda v, w, d: {True: 0}.get(v < 0, v),
    lambda v, w, d: 7 if (v == 0) is True else v,
    lambda v, w, d: _used_twice(v, w),
    lambda v, w, d: abs(v) if type(d) is dict else v,
    lambda v, w, d: (d | {"p": v})["p"] + d.copy()["q"],
    lambda v, w, d: _attempt(lambda: abs(v.real), AttributeError, v),
    lambda v, w, d: _attempt(lambda: max(math.fsum([v]), 0), Exception, v),
    lambda v, w, d: _attempt(lambda: (1 / v, w)[1], ZeroDivisionError, 9),
    lambda v, w, d: _attempt(lambda: (pyo.log(v), w)[1], ValueError, 9),
    lambda v, w, d: v + str(v).startswith("-") + ("-" in f"{w!r}"),
    lambda v, w, d: v + (hash(v) == 0),
    lambda v, w, d: copy.deepcopy(v),
    lambda v, w, d: np.clip(v, 0, 5),
    lambda v, w, d: np.mean([v, w]),
    lambda v, w, d: sorted([v, w])[0],
    lambda v, w, d: v or w,
    lambda v, w, d: round(v) + w // 2,
]


def random_graph(rng):
    """Most numbers lie between 1 and 3. A few are negative, zero or large, or all are whole."""
    graph = ragged_graph(rng, int(rng.integers(1, 4)), 3)
    crowded = list(graph)[rng.integers(len(graph))]
    if crowded.count(".") < 3 and not graph[crowded]:
        graph.add_edges_from((crowded, f"{crowded}.{child}") for child in range(14))
    kind, rarity = int if rng.random() < 0.15 else float, rng.choice([0, 0.05, 0.2])

    def number():
        rare = rng.choice([-rng.uniform(1, 3), 0, rng.uniform(6, 9)])
        return kind(rare if rng.random() < rarity else rng.uniform(1, 3))

    for data in graph.nodes.values():
        data.update(v=number(), w=number(), d={"p": number(), "q": number()})
        data["d"] |= {"rare": number()} if rng.random() < rarity else {}
    return graph


def random_rule(rng):
    """A rule, and whether all its constructs are plain."""
    chosen = [PLAIN[index] for index in rng.integers(len(PLAIN), size=5)]
    if not (is_plain := rng.random() < 0.35):
        chosen[rng.integers(5)] = AWKWARD[rng.integers(len(AWKWARD))]
    bound, factor, side, cost, inherited = chosen

    def rule(m, node, parent):
        own = node["v"], node["w"], node["d"]
        m.level = node["v"]
        m.x = pyo.Var(bounds=(-abs(node["w"]), None))
        m.cap = pyo.Constraint(expr=m.x <= bound(*own))
        m.y = pyo.Var(bounds=(0, 1))
        above = 0 if node.is_root else inherited(parent.level, *own[1:]) * parent.x
        m.row = pyo.Constraint(rule=lambda _: m.x + factor(*own) * m.y + above >= side(*own))
        return cost(*own) * m.x + m.y

    return rule, is_plain
