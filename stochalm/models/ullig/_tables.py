"""What an insurer reads off a solved ULLIG."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.models import Roles, expected_by_stage, percentages, scalar
from stochalm.result import Result

if TYPE_CHECKING:
    from stochalm.models.ullig._model import ULLIG

# Of the deposit. Many contracts end exactly even, give or take a solver's tolerance.
_SMALLEST_SHORTFALL = 1e-5
_ENDS = {"dead": "death", "lapsed": "lapse", "matured": "maturity"}


def summary(model: ULLIG, result: Result) -> dict[str, pd.DataFrame]:
    """The strategy now and later, the cover that it buys, and how contracts end."""
    now = pd.Series(result.root).rename_axis("bought")
    tree, living = result.tree, result.frame("bond")
    money = {name: scalar(result.frame(name)).to_numpy() for name in now.index}
    strategy = expected_by_stage(living, pd.DataFrame(money, living.index))
    years = (living.groupby("stage")["time"].first() - tree.time[0]).rename("years")

    dead = np.flatnonzero(tree["status"] == "dead")
    # The cover bought at a stage is for the period that ends at the next.
    deaths = pd.Series(tree["death_probability"][dead]).groupby(tree.stage[dead] - 1).first()
    cover = {
        "years": years,
        "deaths per 1,000": 1000 * deaths,
        "cost": strategy["insurance"],
        "sum insured": model.cover_factor / deaths * strategy["insurance"],
    }
    invested = strategy[["bond", "fund"]]
    in_force = 100 * living.groupby("stage")["probability"].sum().rename("in force %")
    return {
        "Allocation now": pd.DataFrame({"money": now, "weight %": 100 * now / now.sum()}),
        "Expected investment while the contract is in force": pd.concat(
            [years, in_force, invested, percentages(invested)], axis=1
        ),
        "Expected term cover for the coming period": pd.DataFrame(cover, strategy.index),
        "Expected outcome, given how the contract ends": outcomes(model, result),
    }


def roles(result: Result) -> Roles:
    """A report's terms. Only a contract that ends can fall short, and one that goes on does not."""
    tree = result.tree
    over, short = (scalar(result.frame(name)).to_numpy() for name in ("over", "short"))
    shortfall, portfolio = np.zeros(len(tree)), np.full(len(tree), np.nan)
    shortfall[tree.is_leaf] = np.maximum(short - over, 0)
    portfolio[0] = result.root["bond"] + result.root["fund"]
    portfolio[1:] = scalar(result.frame("portfolio"))
    in_force = np.isin(tree["status"], ["alive", "matured"])
    return Roles(
        holdings=("bond", "fund", "insurance"),
        wealth={"portfolio": np.where(in_force, portfolio, np.nan)},
        target={"guarantee": np.where(tree["status"] == "matured", tree["benefit"], np.nan)},
        shortfall={"shortfall": shortfall},
    )


def outcomes(model: ULLIG, result: Result) -> pd.DataFrame:
    """For each way to end, and for ``any``: its chance, and the means given that end."""
    tree = result.tree
    over, short = (scalar(result.frame(name)).to_numpy() for name in ("over", "short"))
    shortfall = np.maximum(short - over, 0)
    values = pd.DataFrame(
        {
            "surplus": np.maximum(over - short, 0),
            "shortfall": shortfall,
            "chance of shortfall %": 100.0 * (shortfall > _SMALLEST_SHORTFALL * model.deposit),
        }
    )
    status, probability = tree["status"][tree.is_leaf], tree.path_probability[tree.is_leaf]
    weights = {name: probability * (status == end) for end, name in _ENDS.items()}
    rows = {
        name: {"chance %": 100 * weight.sum(), **(weight @ values / weight.sum())}
        for name, weight in (weights | {"any": probability}).items()
        if weight.any()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("end")
