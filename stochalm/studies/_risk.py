"""Put a study's ``[risk]`` and ``[[constraints]]`` on a program."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from stochalm.base import ParameterError

if TYPE_CHECKING:
    from stochalm.program import Program
    from stochalm.risk import Terms

RISK_KEYS = ("risk", "constraints")


def risk_terms(values: Mapping[str, Any]) -> Terms | None:
    """The checked terms among a study's values, if there are any."""
    risk, constraints = values.get("risk"), values.get("constraints", [])
    if not isinstance(risk, dict | None):
        raise ParameterError("this must be a table; start it with a line [risk]", ("risk",))
    if not (isinstance(constraints, list) and all(isinstance(one, dict) for one in constraints)):
        raise ParameterError(
            "this must be a list of tables; start each with a line [[constraints]]",
            ("constraints",),
        )
    if risk is None and not constraints:
        return None
    from stochalm.risk import terms_of

    return terms_of(risk, constraints)


def with_terms(program: Program, terms: Terms | None) -> Program:
    """The measure takes the place of the program's own, and the constraints join its own."""
    if terms is None:
        return program
    # Those of the study come first, so that a fault's number is that of its table.
    constraints = [*terms.constraints, *program.constraints]
    return program.with_risk(terms.risk or program.risk, constraints=constraints)
