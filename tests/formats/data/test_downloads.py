"""Histories in the layouts of Ken French, FRED, Yahoo and R, with illustrative numbers."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from stochalm import InputError
from stochalm.formats import read_recipe
from stochalm.trees import markets
from tests.formats.tables.samples import history_of, saved, toml, workbook_of

MONTHLY = [[0.015, -0.002], [-0.07, 0.0125], [0.03, 0.004]]
FRENCH = """This file has two portfolios, A and B; they are formed
in June, from month -12 to - 2.

Missing data are indicated by -99.99 or -999.

  Average Value Weighted Returns -- Monthly
,A   ,Lo 30
192607,   2.00, -99.99
192608,   2.50,   -999
192609,   1.50,  -0.20
192610,  -7.00,   1.25
192611,   3.00,   0.40
"""
BELOW = {
    "nothing": "",
    "copyright": "\nCopyright 2024 A. Author, B. Author\n",
    "annual": "\n Annual Factors: January-December \n,A,Lo 30\n  1927,  20.1,  3.0\n  1928, 1, 2\n",
    "same months": "\n  Equal Weighted Returns -- Monthly\n,A,Lo 30\n192607, 9, 9\n192608, 9, 9\n",
    "other columns": "\n,A,B,C\n192612, 9, 9, 9\n",
}


def market_of(folder, text, kind="normal", **keys):
    top = f'branching = [12]\n[market]\nkind = "{kind}"\nhistory = "{saved(folder, text).name}"\n'
    return read_recipe(toml(folder / "table", top, keys)).market


@pytest.mark.parametrize("below", BELOW)
def test_ken_french(tmp_path, caplog, below):
    path = saved(tmp_path, (FRENCH + BELOW[below]).replace("\n", "\r\n"))
    with pytest.raises(InputError, match=r"line 11: .* percent = true"):
        history_of(path)
    assert history_of(path, percent=True) == (("A", "Lo 30"), 12, MONTHLY)
    assert 'line 8: "-99.99" in column "Lo 30" stands for a missing value' in caplog.text
    assert ("line 14: " in caplog.text) == bool(BELOW[below])
    assert len(history_of(path, percent=True, assets=["A"])[2]) == 5


def test_ken_french_zipped_or_as_a_workbook(tmp_path):
    text = FRENCH + BELOW["annual"]
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("factors.CSV", text)
    for content in (packed.getvalue(), workbook_of([row.split(",") for row in text.split("\n")])):
        assert history_of(saved(tmp_path, content), percent=True)[2] == MONTHLY


ROWS = ["2020-01-31,0.015,-0.002\n", "2020-02-29,-0.07,0.0125\n", "2020-03-31,0.03,0.004\n"]
BODY = "".join(ROWS)


@pytest.mark.parametrize(
    "text",
    [
        "Returns, monthly, simple\n,a,b\n" + BODY,
        "Source,own\nUpdated,2020-04-01\n\nobservation_date,a,b\n" + BODY,
        "Date,a,b\n,USD,EUR\n" + BODY,
        "Date,a,b\n,-,-\n" + BODY + "Copyright A. Author, 2020\n",
        "Source: A, B\n\n" + (",a,b\n" + BODY).replace(",", "    "),
        "date,a,b\n" + ROWS[0] + ROWS[1] + "the crash\ndate,a,b\n" + ROWS[2],
        "date,a,b\n2019-12-31,NA,NA\n" + BODY,
        "date,a,b,c\n" + BODY.replace("\n", ",-99.99\n"),
        '"a","b"\n' + "".join(f'"{row[:10]}"{row[10:]}' for row in ROWS),
        '"","date","a","b"\n' + "".join(f'"{n}",{row}' for n, row in enumerate(ROWS, 7)),
        "Year,Month,a,b\n2020,1,0.015,-0.002\n2020,3,0.03,0.004\n2020,2,-0.07,0.0125\n",
        "Month,Year,a,b\nDec,99,0.015,-0.002\nJan,00,-0.07,0.0125\nFeb,00,0.03,0.004\n",
    ],
)
def test_layouts(tmp_path, text):
    assert history_of(saved(tmp_path, text)) == (("a", "b"), 12, MONTHLY)


def test_notes_above_rows_with_names(tmp_path):
    text = "Three cases, all invented\n\ncase,a\nboom,0.2\nbust,-0.1\ncalm,0\n"
    assert history_of(saved(tmp_path, text), frequency=1) == (("a",), 1, [[0.2], [-0.1], [0]])


@pytest.mark.parametrize(
    ("header", "spelling", "start", "step", "frequency"),
    [
        ("date", "%y-%m-%d", "2015", "YE", 1),
        ("date", "%y/%m/%d", "2015", "YE", 1),
        ("date", "%y%m%d", "1999-10", "ME", 12),
        ("date", "%Y%m", "2010", "MS", 12),
        ("date", "%d-%m-%y", "2015", "YE", 1),
        ("date", "%d.%m.%Y", "2020", "MS", 12),
        ("date", "%d/%m/%Y", "2020-10", "MS", 12),
        ("date", "%m/%d/%y", "1968-10", "MS", 12),
        ("date", "%b-%y", "1968-10", "MS", 12),
        ("year", "%y", "1997", "YS", 1),
        ("year,month,day", "%Y,%m,%d", "2020-12-28", "W", 52),
    ],
)
def test_dates_that_the_whole_column_settles(tmp_path, header, spelling, start, step, frequency):
    dates = pd.date_range(start, periods=6, freq=step).strftime(spelling)
    rows = [f"{date},0.0{count}\n" for count, date in enumerate(dates)]
    path = saved(tmp_path, f"{header},a\n" + "".join(rows[::-1]))
    assert history_of(path) == (("a",), frequency, [[count / 100] for count in range(6)])


def test_years_and_quarters(tmp_path):
    text = "Year,Quarter,a\n2021,Q1,0.02\n2020,Q4,0.01\n2021,Q2,0.03\n"
    assert history_of(saved(tmp_path, text)) == (("a",), 4, [[0.01], [0.02], [0.03]])


def test_a_year_that_could_come_first_or_last(tmp_path, caplog):
    path = saved(tmp_path, "date,a\n15-12-15,0.1\n16-12-15,0\n17-12-15,0.05\n")
    assert history_of(path)[1] == 365
    assert "2015-12-16 or 2016-12-15; the first is taken" in caplog.text
    assert history_of(path, day_first=True)[1] == 365


@pytest.mark.parametrize("mark", [".", "", "null", "NA", "#N/A", "ND", "-999"])
def test_a_price_moves_on_across_a_holiday(tmp_path, caplog, mark):
    days = pd.bdate_range("2024-07-02", periods=6).strftime("%Y-%m-%d")
    cells = ["64,8", "80,8", f"{mark},{mark}", "100,4", f"7,{mark}", "50,5"]
    text = "DATE,a,b\n" + "".join(f"{day},{cell}\n" for day, cell in zip(days, cells, strict=True))
    returns = history_of(saved(tmp_path, text), prices=True, frequency=252)[2]
    assert returns == [[0.25, 0], [0.25, -0.5], [-0.5, 0.25]]
    assert "line 4: " in caplog.text and "line 6: " in caplog.text


def test_a_bare_99_is_a_code_only_among_percentages(tmp_path):
    text = "month,a\n2020-01,{}\n2020-02,0\n2020-03,0\n2020-04,0\n"
    assert history_of(saved(tmp_path, text.format(-99)), percent=True)[2] == [[0]] * 3
    for loss in ("-99%", -0.99):
        assert history_of(saved(tmp_path, text.format(loss)))[2][0] == [-0.99]


def test_numbers_that_are_no_dates_do_not_reorder_rows_in_silence(tmp_path, caplog):
    history_of(saved(tmp_path, "date,a\n9911,0.1\n9912,0\n0001,0.2\n"), frequency=12)
    assert "the rows were sorted by its numbers" in caplog.text


def test_a_hole_without_dates_is_refused(tmp_path):
    with pytest.raises(InputError, match=r'line 3: "-99\.99" .* remove the row'):
        history_of(saved(tmp_path, "a\n1\n-99.99\n2\n3\n"), percent=True, frequency=12)


def test_monthly_returns_beside_daily_ones_are_refused(tmp_path):
    frame = pd.DataFrame({"a": 0.001, "b": np.nan}, index=pd.date_range("2020", periods=99))
    frame.loc[frame.index.is_month_start, "b"] = 0.02
    with pytest.raises(InputError, match="most rows lack a return"):
        history_of(saved(tmp_path, frame.to_csv()))


def test_a_last_month_that_has_just_begun_is_reported(tmp_path, caplog):
    history_of(saved(tmp_path, "date,a,b\n" + BODY + "2020-04-03,0,0\n"))
    assert "line 5: this date is too soon" in caplog.text


CLOSE = {"AAA": [64, 80, 100, 50], "BRK.B": [8, 8, 4, 5]}
MOVES = {"AAA": [0.25, 0.25, -0.5], "BRK.B": [0, -0.5, 0.25]}


def quotes(*tickers):
    columns = {
        (field, ticker): np.array(CLOSE[ticker]) + extra
        for field, extra in {"Adj Close": 0, "Close": 1, "High": 2, "Volume": 900}.items()
        for ticker in tickers
    }
    frame = pd.DataFrame(columns, index=pd.date_range("2020", periods=4, freq="MS", name="Date"))
    return frame.rename_axis(columns=["Price", "Ticker"])


def as_workbook(frame):
    frame.to_excel(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("tickers", [("AAA",), ("AAA", "BRK.B")])
@pytest.mark.parametrize(
    "write",
    [
        pd.DataFrame.to_csv,
        as_workbook,
        lambda frame: frame.to_parquet(),
        lambda frame: frame.swaplevel(axis=1).to_csv(),
        lambda frame: frame.rename_axis(index=None).to_csv(),
        lambda frame: frame.reset_index().to_csv(),
    ],
)
def test_yfinance(tmp_path, tickers, write):
    path = saved(tmp_path, write(quotes(*tickers)))
    moves = np.transpose([MOVES[ticker] for ticker in tickers]).tolist()
    assert history_of(path, prices=True) == (tickers, 12, moves)
    assert history_of(path, prices=True, assets=["Adj Close"])[2] == moves
    assert history_of(path, prices=True, assets=["AAA"])[2] == [[move] for move in MOVES["AAA"]]


def test_yahoo_quotes_are_one_asset(tmp_path, caplog):
    frame = quotes("AAA").droplevel("Ticker", axis=1).tz_localize("America/New_York")
    market = market_of(tmp_path, frame.to_csv(), prices=True)
    assert (market.assets, market.mean) == (("Adj Close",), (0,))
    assert 'only one column is read, such as "Adj Close"' in caplog.text
    assert markets.Normal.fit(frame, prices=True) == market
    assert markets.Normal.fit(quotes(*CLOSE), prices=True).assets == tuple(CLOSE)


RATES = pd.Series([5.0, 4.4, 4.1, 3.6, 3.5, 3.2, 3.3], pd.date_range("2020", periods=7, freq="QS"))


@pytest.mark.parametrize("keys", [{}, {"levels": ["DGS3MO"]}])
def test_rates_in_percent(tmp_path, keys):
    text = RATES.rename("DGS3MO").to_csv()
    with pytest.raises(InputError, match=r"line 2: .* a rate of 500%; .* percent = true"):
        market_of(tmp_path, text, "short-rate", **keys)
    market = market_of(tmp_path, text, "short-rate", percent=True, **keys)
    slope = np.polyfit(RATES[:-1], RATES[1:], 1)[0]
    assert (market.initial, market.speed) == pytest.approx((0.033, -4 * np.log(slope)))
    with pytest.raises(InputError, match=r"row 1 .* a rate of 500%"):
        markets.ShortRate.fit(RATES)
    assert markets.ShortRate.fit(RATES, percent=True).speed == pytest.approx(market.speed)


def test_a_level_in_percent_is_not_kept_in_silence(tmp_path, caplog):
    text = pd.DataFrame({"a": [3, -2, 4, 1, -5, 2, 6], "rate": RATES}).to_csv()
    assert market_of(tmp_path, text, "var", levels=["rate"], percent=True).initial[1] == 3.3
    assert "list them all in the option percent" in caplog.text
    caplog.clear()
    market = market_of(tmp_path, text, "var", levels=["rate"], percent=["a", "rate"])
    assert market.initial == pytest.approx((np.log(1.06), 0.033)) and not caplog.text


@pytest.mark.parametrize("digits", [6, 11, 15])
@pytest.mark.parametrize("kind", ["lognormal", "moments", "student-t", "autocorrelated", "var"])
def test_an_index_of_cash(tmp_path, kind, digits):
    stocks = np.exp(np.random.default_rng(3).normal(0.05, 0.1, 40).cumsum())
    frame = pd.DataFrame({"a": stocks, "cash": 1.03 ** np.arange(40)}, index=range(1980, 2020))
    market_of(tmp_path, frame.to_csv(float_format=f"%.{digits}g"), kind, prices=True)
    tree = read_recipe(tmp_path / "naming.toml").generate()
    np.testing.assert_allclose(tree["return"]["cash"][1:], 0.03, atol=1e-4)
