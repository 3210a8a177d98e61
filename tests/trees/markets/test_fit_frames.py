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
def test_dates_give_the_order_and_the_frequency(caplog, form):
    market = markets.Bootstrap.fit(DATED[form].sample(frac=1, random_state=0))
    assert (market.assets, market.frequency) == (("a", "b"), 12)
    np.testing.assert_array_equal(market.returns, RETURNS)
    assert markets.Bootstrap.fit(DATED[form], frequency=1).frequency == 1
    assert "show 12 rows in a year, not 1;" in caplog.text


@pytest.mark.parametrize("kind", ["Lognormal", "Autocorrelated", "VectorAutoregression", "Garch"])
def test_every_market_takes_its_frequency_from_dates(kind):
    assert getattr(markets, kind).fit({"a": RETURNS["a"]}).frequency == 12


def test_positions_are_not_years_and_hours_are_not_days():
    assert markets.Normal.fit(RETURNS.set_axis(range(1900, 2020)), frequency=52).frequency == 52
    hours = RETURNS.set_axis(pd.date_range("2020", periods=120, freq="h"))
    np.testing.assert_array_equal(markets.Bootstrap.fit(hours[::-1], frequency=9).returns, RETURNS)


def test_uneven_dates_need_a_frequency(caplog):
    frame = RETURNS.set_axis(pd.date_range("2000", periods=120, freq="50D"))
    assert markets.Normal.fit(frame).frequency == 1
    assert "give the rows in a year" in caplog.text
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


def test_unclear_dates_get_a_remedy_for_python(caplog):
    frame = pd.DataFrame({"a": [0.1, 0, 0.2]}, ["01/01/2020", "01/02/2020", "01/03/2020"])
    assert markets.Normal.fit(frame).frequency == 1
    assert "convert the dates with pandas.to_datetime" in caplog.text
    frame.index = pd.to_datetime(frame.index, dayfirst=True)
    assert markets.Normal.fit(frame).frequency == 12


UNUSUAL = {
    "repeated dates": RETURNS.set_axis(MONTHS[:60].to_timestamp().repeat(2)),
    "paths": RETURNS.set_axis(
        pd.MultiIndex.from_product([range(12), range(10)], names=["n", "year"])
    ),
    "row numbers": RETURNS.set_axis(range(200_000, 200_120)),
    "reversed positions": RETURNS.set_axis(range(1650, 1530, -1)),
    "names of dates": RETURNS.set_axis(["month", "DAY"], axis=1),
    "names of quotes": RETURNS.set_axis(["open", "close"], axis=1),
    "names with a sign": RETURNS.set_axis(["60% stocks", "bond 5%"], axis=1),
    "pairs as names": RETURNS.set_axis(pd.MultiIndex.from_product([["x"], ["a", "b"]]), axis=1),
    "wild": RETURNS.abs() * 10,
    "other dates": {"a": RETURNS["a"], "b": RETURNS["b"].to_timestamp(how="end")},
}


@pytest.mark.parametrize("form", UNUSUAL)
def test_unusual_frames_of_returns_are_fitted_as_they_stand(form):
    frame = UNUSUAL[form]
    market = markets.Bootstrap.fit(frame, frequency=12)
    assert market.assets == tuple(map(str, frame))
    np.testing.assert_array_equal(market.returns, np.transpose([frame[name] for name in frame]))


@pytest.mark.parametrize(
    "index", [[2000, 2010, 2030, 2050], [2000] * 4, [2000.1, 2001.11, 2002.12, 2004]]
)
def test_prices_that_look_like_dates(index):
    market = markets.Bootstrap.fit({"index": index, "b": [5, 6, 5, 7]}, prices=True)
    np.testing.assert_allclose(np.array(market.returns)[:, 0], np.diff(index) / index[:-1])


def test_an_index_with_a_total_is_refused():
    frame = pd.DataFrame({"a": [0.1, 0, 0.2, 0.3]}, ["2001", "2002", "2003", "Total"])
    with pytest.raises(InputError, match="row 4"):
        markets.Normal.fit(frame)
