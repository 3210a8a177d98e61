"""The back ends by name. Any other name, or an object, is one of Pyomo's solvers."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stochalm.backends._backend import Backend

BACK_ENDS = {
    "highs": "stochalm.backends._highs:Highs",
    "highs-simplex": "stochalm.backends._highs:Highs",
    "highs-ipx": "stochalm.backends._highs:Highs",
    "highs-hipo": "stochalm.backends._highs:Highs",
    "piqp": "stochalm.backends._piqp:Piqp",
    "clarabel": "stochalm.backends._clarabel:Clarabel",
}


def backend_named(solver: Any, options: Mapping[str, Any] | None = None) -> Backend:
    """A back end with nothing loaded. An unknown solver or option is refused."""
    is_ours = isinstance(solver, str) and solver in BACK_ENDS
    home = BACK_ENDS[solver] if is_ours else "stochalm.backends._pyomo:Pyomo"
    return pkgutil.resolve_name(home)(solver, options or {})
