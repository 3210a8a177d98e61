"""Risk as a study file gives it: the table ``[risk]``, and the tables ``[[constraints]]``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from stochalm.base import ParameterError, quoted, suggestion, within
from stochalm.risk._constraints import Chance, Expectation, IntegratedChance
from stochalm.risk._measures import CVaR, NestedCVaR, WorstCase
from stochalm.risk._terms import Terms
from stochalm.risk._utility import Utility

_MEASURES = {"cvar": CVaR, "nested-cvar": NestedCVaR, "worst-case": WorstCase, "utility": Utility}
_CONSTRAINTS = {"expectation": Expectation, "integrated-chance": IntegratedChance, "chance": Chance}


def terms_of(risk: Mapping[str, Any] | None, constraints: Sequence[Mapping[str, Any]]) -> Terms:
    """The terms of the tables. A fault's key starts with that of its table."""
    return Terms(
        None if risk is None else _made(risk, _MEASURES, "risk"),
        tuple(_made(own, _CONSTRAINTS, "constraints", at) for at, own in enumerate(constraints)),
    )


def _made(table: Mapping[str, Any], kinds: Mapping[str, Any], *key: str | int) -> Any:
    values = dict(table)
    with within(*key):
        if (kind := values.pop("kind", None)) is None:
            raise ParameterError(f"this key is required; {suggestion('', kinds)}", ("kind",))
        if not isinstance(kind, str) or kind not in kinds:
            raise ParameterError(
                f"there is no kind {quoted(kind)}; {suggestion(str(kind).lower(), kinds)}",
                ("kind",),
            )
        return kinds[kind](**values)
