"""A DataFrame gets the checks that a file gets."""

import numpy as np
import pandas as pd
import pytest

from stochalm import InputError
from stochalm.trees import markets

MONTHS = pd.period_range("2001-01", periods=120, freq="M")
RETURNS = pd.DataFrame(np.random.default_rng(2).normal(0.01, 0.04, (120, 2)), MONTHS, ["a", "b"])
DATED = {
    "periods": RETURNS,
    "stamps": RETURNS.to_timestamp().tz_localize("Asia/Tokyo"),
    "text": RETURNS.set_axis(MONTHS.strftime("%d %b %Y")),
    "numbers": RETURNS.set_axis(MONTHS.year * 100 + MONTHS.month),
    "column": RETURNS.to_timestamp().reset_index(names="Date"),
    "year and month": RETURNS.reset_index(drop=True).assign(Year=MONTHS.year, Month=MONTHS.month),
}


@pytest.mark.parametrize("form", DATED)
def test_dates_give_the_order_and_the_frequency(form):
    market = markets.Bootstrap.fit(DATED[form].sample(frac=1, random_state=0))
    assert (market.assets, market.frequency) == (("a", "b"), 12)
    np.testing.assert_array_equal(market.returns, RETURNS)
    with pytest.raises(InputError, match="show 12 rows in a year, not 1;"):
        markets.Bootstrap.fit(DATED[form], frequency=1)


@pytest.mark.parametrize("kind", ["Lognormal", "Autocorrelated", "VectorAutoregression", "Garch"])
def test_every_market_takes_its_frequency_from_dates(kind):
    assert getattr(markets, kind).fit({"a": RETURNS["a"]}).frequency == 12


def test_positions_are_not_years_and_hours_are_not_days():
    assert markets.Normal.fit(RETURNS.set_axis(range(1900, 2020)), frequency=52).frequency == 52
    hours = RETURNS.set_axis(pd.date_range("2020", periods=120, freq="h"))
    np.testing.assert_array_equal(markets.Bootstrap.fit(hours[::-1], frequency=9).returns, RETURNS)


def test_uneven_dates_need_a_frequency():
    frame = RETURNS.set_axis(pd.date_range("2000", periods=120, freq="50D"))
    with pytest.raises(InputError, match=r"frequency: .* give the rows in a year"):
        markets.Normal.fit(frame)
    assert markets.Normal.fit(frame, frequency=7.3).frequency == 7.3


@pytest.mark.parametrize("missing", [np.nan, -99.99, -0.9999, -9.99, "."])
def test_a_missing_value_is_no_loss(caplog, missing):
    frame = RETURNS.astype(object if missing == "." else float)
    frame.iloc[4, 1] = missing
    np.testing.assert_allclose(markets.Normal.fit(frame).mean, RETURNS.drop(MONTHS[4]).mean())
    assert "row 5 of the history" in caplog.text


def test_percentages_are_refused_until_settled():
    bills = RETURNS.abs() * 10
    with pytest.raises(InputError, match=r"percent = true .* percent = false"):
        markets.Normal.fit(bills + 0.5)
    for percent, unit in ((True, 100), (False, 1), (["a", "b"], 100)):
        mean = markets.Normal.fit(bills + 0.5, percent=percent).mean
        np.testing.assert_allclose(mean, (bills.mean() + 0.5) / unit)


def test_unclear_dates_get_a_remedy_for_python():
    frame = pd.DataFrame({"a": [0.1, 0, 0.2]}, ["01/01/2020", "01/02/2020", "01/03/2020"])
    with pytest.raises(InputError, match=r"convert the dates with pandas\.to_datetime"):
        markets.Normal.fit(frame)
    frame.index = pd.to_datetime(frame.index, dayfirst=True)
    assert markets.Normal.fit(frame).frequency == 12
