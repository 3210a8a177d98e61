"""Gjensidige-NOR's two models in a chain: the strategy sets the tactics' benchmark and risk."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

import pandas as pd
import pydantic
import pyomo.core as pyo

from stochalm.base import ParameterError, Share, within
from stochalm.errors import InputError, NoSolutionError
from stochalm.models import Roles, TreeModel, in_years
from stochalm.models.gjensidige._risk import deviation
from stochalm.models.gjensidige._strategic import GjensidigeSAA
from stochalm.models.gjensidige._tactical import (
    GjensidigeTAA,
    gain_of,
    instruments_of,
    overlay_program,
)
from stochalm.program import Program
from stochalm.result import Result
from stochalm.trees import Tree, as_tree, assets_of, check_assets, require_whole, whole_tree

if TYPE_CHECKING:
    import networkx as nx

# What is handed on is rounded, so that ranks which differ in a last digit build one program.
_DIGITS = 6


class Gjensidige(TreeModel):
    """Solve the strategic model, and spend a share of its risk on a tactical overlay.

    The overlay comes on top of the strategic holdings, which are its benchmark. It cannot sell more
    of an instrument than the benchmark has, nor buy stocks beyond the legal limit.

    Args:
        strategic: the parameters of the strategic model.
        strategic_tree: its tree; in a study, the path of a table or recipe.
    """

    strategic: GjensidigeSAA
    strategic_tree: Annotated[pydantic.InstanceOf[Tree], pydantic.BeforeValidator(as_tree)]
    tactical: GjensidigeTAA
    """Its positions and bounds are the overlay's."""
    exposures: dict[str, dict[str, Share]]
    """For strategic assets, the shares of them that tactical instruments stand for."""
    risk_share: Share = 0.25
    """The overlay's tracking error, as a share of the deviation of the strategy's return."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("benchmark", "tracking_error", "value_at_risk"):
            if getattr(self.tactical, key):
                raise ParameterError("the strategy sets this; remove it", ("tactical", key))
        with within("tactical"):
            self._tactics(risk_budget=1.0)
        if not self.risk_share:
            raise ParameterError("it must be above 0", ("risk_share",))
        for asset, shares in self.exposures.items():
            if (total := sum(shares.values())) > 1 + 1e-6:
                raise ParameterError(
                    f"the shares sum to {total:g}; make that 1 at most", ("exposures", asset)
                )
        return self

    def program(self, tree: Tree | nx.DiGraph) -> Program:
        """The tactical model on a tree, after solving the strategic one and finding alpha.

        Results show what was found in ``root``: ``strategic_holdings``, ``benchmark``,
        ``risk_budget`` and ``alpha``.
        """
        tree = whole_tree(in_years(tree), "this model")
        with within("tactical"):
            instruments = instruments_of(self.tactical, tree).names
        for asset, shares in self.exposures.items():
            with within("exposures"):
                check_assets(asset, shares, instruments, complete=False)

        holdings = self._strategic_holdings()
        risk_budget = self._risk_budget(holdings, years=tree.time[1:].max() - tree.time[0])
        benchmark: dict[str, float] = {}
        for asset, shares in self.exposures.items():
            for name, share in shares.items():
                benchmark[name] = benchmark.get(name, 0.0) + share * holdings[asset]

        law = self.strategic
        stocks = dict.fromkeys(name for a in law.stocks for name in self.exposures.get(a, ()))
        room = law.max_stocks * law.initial_reserve - sum(holdings[a] for a in law.stocks)

        def hand_on(m: Any) -> None:
            m.strategic_holdings, m.benchmark = _shown(holdings), _shown(benchmark)
            m.risk_budget = pyo.Var(bounds=(risk_budget, risk_budget))
            covered = {name: m.positions[name] >= -held for name, held in benchmark.items()}
            m.no_net_short = pyo.Constraint(list(covered), rule=covered)
            if stocks:
                bought = sum(m.positions[name] for name in stocks)
                m.stock_limit = pyo.Constraint(expr=bought <= max(room, 0.0))

        with within("tactical"):
            return overlay_program(self._tactics(risk_budget), tree, hand_on)

    def _strategic_holdings(self) -> dict[str, float]:
        try:
            with within("strategic"):
                program = self.strategic.program(self.strategic_tree)
        except ParameterError:
            raise
        except InputError as error:
            raise ParameterError(str(error), ("strategic_tree",)) from None
        check_assets("exposures", self.exposures, assets_of(self.strategic_tree), complete=False)
        result = program.solve()
        if result.status != "optimal":
            raise NoSolutionError(
                f'the strategic model sets no benchmark, since its status is "{result.status}". '
                + " ".join(result.notes)
            )
        holdings = result.root["holdings"]
        decimals = _DIGITS - math.ceil(math.log10(self.strategic.initial_reserve))
        return {asset: round(held, decimals) + 0.0 for asset, held in holdings.items()}

    def _risk_budget(self, holdings: dict[str, float], years: float) -> float:
        """A share of the deviation of the first year's return, scaled to the tactical period."""
        tree = self.strategic_tree
        first = tree.at_stage(1)
        yearly = deviation(gain_of(holdings, tree["return"])[first], tree.path_probability[first])
        if yearly < 10.0**-_DIGITS * self.strategic.initial_reserve:
            raise ParameterError(
                "the strategy takes no risk, which leaves none for an overlay; solve it alone",
                ("strategic",),
            )
        return float(f"{self.risk_share * yearly * math.sqrt(years):.{_DIGITS}g}")

    def _tactics(self, risk_budget: float) -> GjensidigeTAA:
        parameters: dict[str, Any] = dict(self.tactical, tracking_error=risk_budget)
        return GjensidigeTAA(**parameters)

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The strategy, the benchmark with its overlay, and the tactical tables, by title."""
        require_whole(result.tree, "summary")
        root = result.root
        holdings = pd.Series(root["strategic_holdings"]).rename_axis("asset")
        strategy = pd.DataFrame({"holdings": holdings, "weight %": 100 * holdings / holdings.sum()})
        tables = self._tactics(root["risk_budget"]).summary(result)
        positions = tables["Positions"].rename(columns={"position": "overlay"})
        benchmark = pd.Series(root.get("benchmark", {}), positions.index, float).fillna(0.0)
        positions.insert(0, "benchmark", benchmark)
        positions.insert(2, "together", benchmark + positions["overlay"])
        return {"Strategic allocation": strategy, **tables, "Positions": positions}

    def roles(self, result: Result) -> Roles:
        return self.tactical.roles(result)


def _shown(values: dict[str, float]) -> Any:
    """Numbers as fixed variables, which puts them in a result's ``root``."""
    return pyo.Var(list(values), bounds={name: (value, value) for name, value in values.items()})
