"""The rolling backtest, and its ratios against the figures of Edirisinghe (2007)."""

import numpy as np
import pandas as pd
import pytest

from stochalm import InputError
from stochalm.formats import read_study
from stochalm.models import RiskControl
from stochalm.models.risk_control._backtest import largest_drawdown, performance, ratios
from tests.cli.running import record_of, stochalm_here
from tests.support import REPOSITORY

SMALL = {"branching": [3], "periods": [1], "gap": 1e-8}


def test_the_drawdown_of_5_8_6():
    drawdown, recovery = largest_drawdown(np.array([5.0, 8, 6]))
    assert (drawdown, recovery) == (0.25, 0)
    assert ratios(6 / 5 - 1, 1, drawdown, 0.04)["return_to_drawdown"] == pytest.approx(0.8)


def test_the_printed_ratios_of_the_index():
    found = ratios(0.05778, 0.35942, 0.47936, 0.04)
    assert list(found.values()) == pytest.approx([0.049, 0.121, 0.037], abs=5e-4)


@pytest.mark.parametrize(
    ("mean", "drawdown", "printed", "rounding"),
    [
        (2.99, 28.01, -0.036, 1e-3), (17.54, 19.17, 0.706, 1e-3), (17.77, 9.89, 1.392, 1e-3),
        (40.94, 16.86, 2.191, 1e-3), (16.40, 6.07, 2.04, 5e-3), (118.14, 23.32, 4.89, 5e-3),
        (30.01, 14.53, 1.79, 5e-3),
    ],
)  # fmt: skip
def test_the_printed_rewards_to_drawdown(mean, drawdown, printed, rounding):
    found = ratios(mean / 100, 1, drawdown / 100, 0.04)["excess_return_to_drawdown"]
    assert found == pytest.approx(printed, abs=rounding)


def test_annualising_and_recovery():
    assert largest_drawdown(np.array([9.0, 8, 10, 9, 8, 5, 7, 10, 9])) == (0.5, 3 / 2)
    found = performance(np.array([100, 102, 99.96]), 0.04)
    assert found["annual_return"] == pytest.approx(0, abs=1e-12)
    assert found["annual_std"] == pytest.approx(0.02 * 500**0.5)
    in_cash = performance(1.00016 ** np.arange(9), 0.04)
    assert in_cash["annual_return"] == pytest.approx(0.04)
    assert list(in_cash.values())[2:] == [0, None, None, None, None]


def past(days=14):
    returns = np.random.default_rng(3).normal(0.001, 0.02, (days, 2))
    dates = pd.bdate_range("2024-01-01", periods=days, name="date")
    return pd.DataFrame(50 * np.cumprod(1 + returns, axis=0), dates, ["a", "index"])


def test_the_books_follow_the_closed_form_of_each_day():
    """One stock's best trade is its excess slope, less the linear cost, over the curvature."""
    prices, cash, shares, wealth = past(), 1e6, 0, []
    for day in range(8, 13):
        price, known = prices["a"].iloc[day], prices["a"].pct_change().iloc[day - 7 : day + 1]
        wealth.append(cash + shares * price)
        risk = 100 / wealth[-1] * known.var() * price**2
        slope = (known.mean() - 0.05 / 250) * price - 2 * risk * shares
        charge = 1 + 0.05 / 250  # a cost loses its interest too
        trade = np.sign(slope) * max(abs(slope) - charge * 0.02, 0)
        trade /= 2 * (risk + charge * price / 1e6)
        shares += trade
        cash = (cash - trade * price - 0.02 * abs(trade) - price / 1e6 * trade**2) * charge
    wealth.append(cash + shares * prices["a"].iloc[-1])

    found = RiskControl(
        initial_cash=1e6, history=prices, prices=True, window=8, index="index", cash_rate=0.05,
        cost_per_share=0.02, impact=1, volume=1e6, variance_aversion=100, backtest=SMALL,
    ).run()  # fmt: skip
    days = found.tables["Days"]
    assert np.ptp(wealth) > 1000
    assert days["wealth"].tolist() == pytest.approx(wealth, abs=1)
    assert days["index"].tolist() == pytest.approx(1e6 * prices["index"][8:] / prices.iloc[8, 1])
    assert (days.index[0], found.figures["optimal_solves"]) == ("2024-01-11", 5)
    mean = 250 * pd.Series(wealth).pct_change().mean()
    assert found.figures["annual_return"] == pytest.approx(mean, abs=1e-4)


def test_the_peak_is_carried_forward():
    """With one sure child, the holding maximises m a - (100 s a^2 + 5 (0.9 M - w - m a)^2) / w."""
    found = RiskControl(
        initial_cash=100, initial_prices=1, cash_rate=0, window=3, variance_aversion=100,
        drawdown_aversion=5, forecast={"mean": {"a": 2.5}, "std": {"a": 0.25}},
        history={"a": [0, 0, 0, 0.5, -0.9, 0]}, backtest={"branching": [1], "periods": [1]},
    ).run()  # fmt: skip
    days, mean, variance = found.tables["Days"], 2.5 / 250, 0.25**2 / 250
    assert days["wealth"].tolist()[:3] == pytest.approx([100, 110, 90.2], rel=1e-4)
    held = mean * (90.2 + 2 * 5 * (99 - 90.2)) / (2 * (100 * variance + 5 * mean**2))
    assert days["long"][2] == pytest.approx(held, rel=1e-4)


def test_days_without_a_plan_and_ruin_are_reported():
    given = {"initial_cash": 100, "initial_prices": 1, "window": 3, "backtest": SMALL}
    history = {"a": [0.01, -0.01, 0.02, 3, 0, 0]}
    stuck = RiskControl(**given, history=history, limits={"min_shares": 200}).run()
    assert stuck.figures["optimal_solves"] == 0
    assert stuck.figures["final_wealth"] == pytest.approx(100 * 1.00016**3)
    assert stuck.notes[0].startswith("On 3 days the status was infeasible, and nothing was traded")
    ruined = RiskControl(**given, history=history, limits={"min_shares": -50, "max_shares": -50})
    findings = ruined.run()
    assert len(findings.tables["Days"]) == 2 and "the fund was worthless" in findings.notes[0]


def write_study(folder, prices, extra=""):
    prices.to_csv(folder / "prices.csv")
    (folder / "study.toml").write_text(
        'model = "risk-control"\n[parameters]\ninitial_cash = 1e6\nhistory = "prices.csv"\n'
        f'prices = true\nwindow = 10\nindex = "index"\ntracking_aversion = 50\n{extra}\n'
        "backtest = { branching = [3], periods = [1] }\n"
    )
    return folder / "study.toml"


def test_a_users_table_newest_first(capfd, tmp_path):
    record = record_of(stochalm_here(capfd, "run", write_study(tmp_path, past()[::-1]), "--json"))
    direct = RiskControl(
        initial_cash=1e6, history=past(), prices=True, window=10, index="index",
        tracking_aversion=50, backtest={"branching": [3], "periods": [1]},
    ).run()  # fmt: skip
    assert record["figures"] == pytest.approx(direct.figures)
    assert record["tables"]["Days"]["index"] == list(past().index[10:].strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("prices", "extra", "message"),
    [
        (past().assign(a=[*range(1, 14), -2]), "", "prices.csv, line 15: .* the price -2"),
        (past(400)[::21], "", "12 rows in a year"),
        (past(11), "", "line 4: .*window of 10 days and 1 of trading need 11"),
        (past().rename(columns={"index": "spy"}), "", 'no returns for "index"'),
        (past(), "initial_prices = 3", "line 9: .*the history gives them"),
        (past().assign(**dict.fromkeys("bcdefghij", 1)), "", "10 days cannot show the risk of 10"),
        (past(), "cash_flows = [3]", "a backtest takes none"),
    ],
)
def test_refusals(tmp_path, prices, extra, message):
    with pytest.raises(InputError, match=message):
        read_study(write_study(tmp_path, prices, extra)).run()


def test_simulated_paths_are_seeded_and_summed_up_by_medians():
    study = REPOSITORY / "models" / "risk-control-backtest.toml"
    small = {"window": 20, "backtest": {"days": 1, "paths": 3, "branching": [3], "periods": [1]}}
    first, again, other = (
        read_study(study, overrides=small | {"seed": seed}).run() for seed in (1, 1, 2)
    )
    final = first.tables["Days"]["wealth"].groupby("path").last()
    assert final.nunique() == 3 and first.figures["final_wealth"] == final.median()
    assert first.figures == again.figures != other.figures
