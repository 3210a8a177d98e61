"""One subproblem: a model in MathOptFormat, with its states and random variables."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from stochalm.base import counted, quoted
from stochalm.formats.sof._json import Item

Terms = dict[tuple[str, ...], float]  # by the names of their factors; () is the constant

_FREE = (-math.inf, math.inf)
_CONES = {
    "Zeros": (0.0, 0.0), "Nonnegatives": (0.0, math.inf), "Nonpositives": (-math.inf, 0.0),
    "Reals": _FREE,
}  # fmt: skip
_WHOLE = {"Integer": _FREE, "ZeroOne": (0.0, 1.0)}
_VARIABLES = ("Variable", "SingleVariable", "VectorOfVariables")
_AFFINE_KEYS = {"AffineFunction": "terms", "QuadraticFunction": "affine_terms"}


class Row(NamedTuple):
    """``lower <= terms <= upper``."""

    lower: float
    terms: Terms
    upper: float


@dataclass
class Subproblem:
    """Variables are given (incoming states and random variables) or else are decisions."""

    variables: list[str]
    incoming: dict[str, str] = field(default_factory=dict)  # the variable of each state
    outgoing: dict[str, str] = field(default_factory=dict)
    random: list[str] = field(default_factory=list)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)  # of each decision
    integers: set[str] = field(default_factory=set)
    rows: dict[str, Row] = field(default_factory=dict)
    sense: str | None = None
    objective: Terms = field(default_factory=dict)


def unused(name: str, taken: Collection[str], ending: str = "_") -> str:
    """The name, with the ending added for as long as it is taken."""
    while name in taken:
        name += ending
    return name


def read_subproblem(item: Item) -> Subproblem:
    """The subproblem in an object with the keys "subproblem" and "state_variables"."""
    model = item["subproblem"]
    names: dict[str, None] = {}
    for variable in model["variables"]:
        if (name := variable["name"].text()) in names:
            raise variable.error(f"two variables are named {quoted(name)}; rename one")
        names[name] = None
    own, decisions = Subproblem(list(names)), dict.fromkeys(names, _FREE)

    def given(entry: Item) -> str:
        if decisions.pop(name := entry.name_among(names, "variable"), None) is None:
            raise entry.error(
                f"{quoted(name)} is already an incoming state or a random variable; give each of "
                "those a variable of its own"
            )
        return name

    for state, ends in item["state_variables"].entries().items():
        own.incoming[state] = given(ends["in"])
        own.outgoing[state] = ends["out"].name_among(names, "variable")
    own.random, own.bounds = list(map(given, item.get("random_variables", []))), decisions
    _read_constraints(own, model["constraints"], names)

    objective = model["objective"]
    sense = objective["sense"].name_among(("min", "max", "feasibility"), "sense")
    if sense != "feasibility" and "function" in objective:
        function = objective["function"]
        if len(terms := _function(function, names)) != 1:
            raise function.error(f"there are {len(terms)} objectives; give one")
        own.sense, own.objective = sense, _with_constants(terms[0], own)
    return own


def _read_constraints(own: Subproblem, constraints: Item, names: Collection[str]) -> None:
    """Those on one decision alone become its bounds."""
    rows: dict[str, tuple[Row, Item]] = {}
    for position, constraint in enumerate(constraints):
        function, domain = constraint["function"], constraint["set"]
        terms, kind = _function(function, names), _kind(domain).text()
        is_plain = _kind(function).text() in _VARIABLES
        if not is_plain and (kind in _WHOLE or kind == "Parameter"):
            raise function.error(f"only a variable can be in the set {quoted(kind)}; give it one")
        name = constraint.get("name", "").text() or f"constraints[{position}]"
        for at, (body, (lower, upper)) in enumerate(
            zip(terms, _limits(domain, len(terms)), strict=True)
        ):
            variable = next(iter(body))[0] if is_plain else ""
            if kind in _WHOLE:
                own.integers.add(variable)
            if is_plain and variable in own.bounds:
                least, most = own.bounds[variable]
                own.bounds[variable] = max(least, lower), min(most, upper)
            elif kind != "Parameter" and (lower, upper) != _FREE:  # a given value replaces that
                label = name if len(terms) == 1 else f"{name}[{at + 1}]"
                label = unused(label, rows, f" ({position})")
                rows[label] = Row(lower, body, upper), function
    random = set(own.random)
    for label, (row, function) in rows.items():
        own.rows[label] = row._replace(terms=_with_constants(row.terms, own))
        for factors in own.rows[label].terms:
            if len(factors) == 2 and random.isdisjoint(factors):
                raise function.error(
                    f"this multiplies {' by '.join(map(quoted, factors))}, and neither is a random "
                    "variable or a parameter; constraints must be linear once those are known"
                )


def _with_constants(terms: Terms, own: Subproblem) -> Terms:
    """In products, a variable that its bounds fix becomes its value."""
    total: Terms = {}
    for factors, coefficient in terms.items():
        for at, name in enumerate(factors if len(factors) == 2 else ()):
            lower, upper = own.bounds.get(name, _FREE)
            if lower == upper:
                factors, coefficient = (factors[1 - at],), coefficient * lower
                break
        total[factors] = total.get(factors, 0.0) + coefficient
    return {factors: coefficient for factors, coefficient in total.items() if coefficient}


def _kind(item: Item) -> Item:
    return item["head" if "head" in item else "type"]  # "head" up to MathOptFormat 0.4


def _function(item: Item, names: Collection[str]) -> list[Terms]:
    """The terms of each of a function's outputs."""
    kind = _kind(item).text()
    if kind in _VARIABLES:
        key = "variable" if "variable" in item else "name"
        listed = item["variables"] if kind == "VectorOfVariables" else [item[key]]
        return [{(one.name_among(names, "variable"),): 1.0} for one in listed]
    shape, form = kind[:6], kind[6:]
    if shape not in ("Scalar", "Vector") or form not in _AFFINE_KEYS:
        raise _kind(item).error(
            f"the function {quoted(kind)} is not supported; use variables, and affine or "
            "quadratic functions"
        )
    constants = [item.get("constant", 0.0)] if shape == "Scalar" else item["constants"]
    outputs: list[Terms] = [{(): constant.number()} for constant in constants]

    def placed(key: str) -> Iterator[tuple[Terms, Item]]:
        for term in item[key]:
            if shape == "Scalar":
                yield outputs[0], term
            elif (index := term["output_index"].number()) % 1 or not 1 <= index <= len(outputs):
                raise term["output_index"].error(f"give a whole number from 1 to {len(outputs)}")
            else:
                yield outputs[int(index) - 1], term["scalar_term"]

    factors: tuple[str, ...]
    for terms, term in placed(_AFFINE_KEYS[form]):
        factors = (term["variable"].name_among(names, "variable"),)
        terms[factors] = terms.get(factors, 0.0) + term["coefficient"].number()
    for terms, term in placed("quadratic_terms") if form == "QuadraticFunction" else ():
        factors = tuple(sorted(term[f"variable_{n}"].name_among(names, "variable") for n in "12"))
        # The function is x'Qx / 2, and a term off the diagonal stands for its mirror image too.
        share = 0.5 if factors[0] == factors[1] else 1.0
        terms[factors] = terms.get(factors, 0.0) + share * term["coefficient"].number()
    return outputs


def _limits(domain: Item, outputs: int) -> list[tuple[float, float]]:
    """The least and the most that a set allows for each output of its function."""
    kind = _kind(domain).text()
    if kind in _CONES:
        limits = [_CONES[kind]] * (outputs * (domain["dimension"].number() == outputs))
    elif kind == "HyperRectangle":
        ends = zip(domain["lower"], domain["upper"], strict=False)
        limits = [(lower.number(-math.inf), upper.number(math.inf)) for lower, upper in ends]
    elif kind in _WHOLE:
        limits = [_WHOLE[kind]]
    elif kind in ("EqualTo", "Parameter"):
        limits = [(domain["value"].number(), domain["value"].number())]
    elif kind in ("LessThan", "GreaterThan", "Interval"):
        lower = -math.inf if kind == "LessThan" else domain["lower"].number(-math.inf)
        upper = math.inf if kind == "GreaterThan" else domain["upper"].number(math.inf)
        limits = [(lower, upper)]
    else:
        raise _kind(domain).error(
            f"the set {quoted(kind)} is not supported; use linear equalities and inequalities, "
            '"Integer" and "ZeroOne"'
        )
    if len(limits) != outputs:
        raise domain.error(
            f"the function has {counted(outputs, 'output')}; give a set of that dimension"
        )
    return limits
