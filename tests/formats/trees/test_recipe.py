import numpy as np
import pytest
from scipy import stats

from stochalm import InputError, read_tree, write_tree
from stochalm.formats import Recipe, read_recipe
from stochalm.trees import Sampling, find_arbitrage, generate

EXAMPLE = """\
method = "moments"
branching = [100, 10, 10]
periods = [1, 1, 2]
seed = 1
arbitrage_free = true
[market]
kind = "moments"
assets = ["stocks", "bonds"]
mean = [0.09, 0.04]
std = [0.2, 0.06]
skewness = [-0.5, 0]
kurtosis = [4, 3]
correlation = [[1, 0.2], [0.2, 1]]
"""
FUND = '[market]\nkind = "lognormal"\nassets = ["fund"]\nmean = [0.07]\nstd = [0.15]\n'
FITTED = 'branching = [9]\n[market]\nkind = "normal"\nhistory = "history.csv"\n'
PRICES = "Date,a,b\n2020-03-31,99,50\n2020-01-31,100,40\n2020-02-29,110,50\n2020-04-30,99,55\n"
PATHS = "path,time,fund\n" + "".join(
    f"{name},0,100\n{name},0.5,{first}\n{name},2,{second}\n"
    for name, first, second in [("a", 90, 80), ("b", 92, 99), ("c", 120, 130), ("d", 94, 101)]
)


@pytest.fixture
def recipe(tmp_path):
    def read(text, **tables):
        for name, table in tables.items():
            (tmp_path / f"{name}.csv").write_text(table)
        (tmp_path / "recipe.toml").write_text(text)
        return read_recipe(tmp_path / "recipe.toml")

    return read


def test_the_example_matches_four_moments_everywhere(recipe, caplog):
    example = recipe(EXAMPLE)
    tree = example.generate()
    assert (len(tree), tree.time[-1], caplog.text) == (11_101, 4, "")
    stocks = tree["return"]["stocks"]
    np.testing.assert_allclose(stats.skew(stocks[101:1101].reshape(-1, 10), 1), -0.5, atol=2e-6)
    np.testing.assert_allclose(stocks[1101:].reshape(-1, 10).mean(axis=1), 1.09**2 - 1)
    assert example.moment_errors(tree).max(axis=None) < 2e-6
    assert find_arbitrage(tree).empty


def test_the_same_recipe_gives_the_same_bytes(recipe, tmp_path):
    small = recipe(EXAMPLE.replace("100, 10, 10", "12, 10, 10"))
    tables = []
    for tree in (
        small.generate(),
        read_tree(tmp_path / "recipe.toml"),
        small.replace(seed=2).generate(),
    ):
        write_tree(tree, tmp_path / "tree.csv")
        tables.append((tmp_path / "tree.csv").read_bytes())
    assert tables[0] == tables[1] != tables[2]


def test_another_branching_takes_the_first_periods(recipe):
    example = recipe(EXAMPLE.replace("[1, 1, 2]", "[0.5, 1, 2]"))
    tree = example.replace(branching=[20, 12]).generate()
    assert (tree.scenarios, tree.time[-1]) == (240, 1.5)
    with pytest.raises(InputError, match="line 3: periods: there are 3 periods for 4 levels"):
        example.replace(branching=[2, 2, 2, 2])


def test_a_recipe_takes_any_method_in_python(recipe):
    market, method = recipe(EXAMPLE).market, Sampling(scheme="antithetic")
    tree = Recipe(market=market, method=method, branching=[4], seed=3).generate()
    expected = generate(market, [4], method=method, seed=3)
    np.testing.assert_array_equal(tree["return"]["bonds"], expected["return"]["bonds"])


def test_added_columns_on_trees_and_paths(recipe):
    columns = """[columns]
rate = 0.04
deposits = [10, 20]
fund = { weights = { "return.fund" = 1 }, compound = true, initial = 100 }
"price_return.fund" = { weights = { "return.fund" = 1, rate = -0.5 } }
"income_return.fund" = 0.02
"""
    read = recipe("branching = [3, 2]\n" + FUND + columns)
    for tree in (read.generate(), read.simulate(3)):
        returns, fund = tree["return"]["fund"], tree["fund"]
        assert fund[0] == 100 and (tree["rate"] == 0.04).all()
        np.testing.assert_allclose(fund[1:] / fund[tree.parent[1:]] - 1, returns[1:])
        np.testing.assert_array_equal(tree["deposits"][:5], [np.nan, 10, 10, 10, 20])
        np.testing.assert_allclose(
            tree["price_return"]["fund"] + tree["income_return"]["fund"], returns
        )


def test_combined_markets(recipe):
    tree = recipe("""branching = [4]
[market]
kind = "combined"
[[market.markets]]
kind = "short-rate"
mean = 0.03
speed = 0.2
volatility = 0.01
[[market.markets]]
kind = "normal"
columns = ["deposits"]
mean = [-50]
std = [5]
scaling = "sum"
""").generate()
    assert tree["short_rate"][0] == 0.03 and tree["deposits"][1:].mean() == pytest.approx(-50)
    assert np.corrcoef(tree["short_rate"][1:], tree["deposits"][1:])[0, 1] == pytest.approx(0)


@pytest.mark.parametrize("weights", ["", "weights = { fund = 1 }\n"])
def test_quantising_simulated_paths(recipe, weights):
    level = '[columns]\nfund = { weights = { "return.fund" = 1 }, compound = true }\n'
    read = recipe('method = "quantize"\nnodes = [5, 12]\npaths = 3000\n' + weights + FUND + level)
    tree = read.generate()
    assert np.bincount(tree.stage).tolist() == [1, 5, 12]
    np.testing.assert_allclose(tree["fund"], tree.path_product(1 + tree["return"]["fund"]))
    assert read.moment_errors(tree).loc[1, "mean"] < 0.01
    assert read.replace(branching=[3]).generate().scenarios == 3


def test_quantising_given_paths(recipe):
    read = recipe('method = "quantize"\nnodes = [2, 3]\npaths = "paths.csv"\n', paths=PATHS)
    tree = read.generate()
    nodes = sorted(zip(tree.time, tree["fund"], tree.path_probability, strict=True))
    expected = [(0, 100, 1), (0.5, 92, 0.75), (0.5, 120, 0.25), (2, 80, 0.25), (2, 100, 0.5)]
    np.testing.assert_allclose(nodes, [*expected, (2, 130, 0.25)])
    assert read.moment_errors(tree) is None
    assert read.replace(branching=[2]).generate().stages == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("b,2,99\n", "", 'line 5: path "b" has no row at time 2'),
        ("b,2,99\n", "b,0.5,99\n", "line 7: .*second row at time 0.5"),
        (PATHS, "path,time,fund\na,2030,1\n", "line 2: the time is 2030; give years since"),
        ("b,2,99\n", "b,2,\n", "line 7: .*is empty"),
        ("b,0,100\n", "b,0,99\n", "line 5: .*differs in another row at time 0"),
    ],
)
def test_bad_paths(recipe, old, new, message):
    with pytest.raises(InputError, match=message):
        text = 'method = "quantize"\nnodes = [2, 3]\npaths = "paths.csv"\n'
        recipe(text, paths=PATHS.replace(old, new))


def test_reduction(recipe):
    text = 'method = "sample"\nbranching = [30, 5]\n' + FUND + "[reduce]\nscenarios = 12\n"
    assert recipe(text).generate().scenarios == 12
    reduced = EXAMPLE.replace("100, 10, 10", "10, 10, 10") + "[reduce]\nscenarios = 5\n"
    with pytest.raises(InputError, match="line 5: arbitrage_free: the finished tree admits"):
        recipe(reduced).generate()


def test_a_history_is_sorted_and_tells_its_frequency(recipe):
    market = recipe(FITTED + "prices = true\n", history=PRICES).market
    assert (market.assets, market.frequency) == (("a", "b"), 12)
    assert market.mean == pytest.approx((0, 0.35 / 3))
    market = recipe(FITTED + 'prices = true\nassets = ["b"]\nmean = [0.01]\n').market
    assert (market.mean, market.std) == ((0.01,), (pytest.approx(np.std([0.25, 0, 0.1], ddof=1)),))


def test_remarks_are_left_out_with_a_warning(recipe, caplog):
    history = PRICES.replace("\n", ",checked\n")
    assert recipe(FITTED + "prices = true\n", history=history).market.assets == ("a", "b")
    assert '"checked" holds no numbers' in caplog.text


def test_prices_that_look_like_years_are_prices(recipe):
    history = "a,b\n1990,5\n2010,6\n2005,7\n2020,6\n"
    market = recipe(FITTED + "prices = true\nfrequency = 1\n", history=history).market
    assert market.assets == ("a", "b")


@pytest.mark.parametrize(
    "keys",
    [
        *(f'kind = "{kind}"' for kind in ("moments", "lognormal", "student-t", "garch")),
        'kind = "bootstrap"\nblock = 3',
        'kind = "var"\nlevels = ["rate"]',
        'kind = "regimes"\nshares = { calm = 0.7, wild = 0.3 }\nmarkov = true\nknown = false',
        'kind = "short-rate"\nlevels = ["rate"]\nbonds = { a = 5 }',
    ],
)
def test_every_market_is_fitted_from_a_recipe(recipe, keys):
    rng, rate, history = np.random.default_rng(0), 0.03, "year,a,rate\n"
    for year in range(1900, 2000):
        rate = 0.01 + 0.7 * rate + rng.normal(0, 0.005)
        history += f"{year},{rng.normal(0.06, 0.1):.5f},{rate:.5f}\n"
    keys += "" if "short-rate" in keys else '\nassets = ["a"]'
    tree = recipe(FITTED.replace('kind = "normal"', keys), history=history).generate()
    assert 0.02 < tree["return"]["a"][1:] @ tree.path_probability[1:] < 0.1


@pytest.mark.parametrize(
    ("keys", "history", "message"),
    [
        ("prices = true", PRICES.replace("110", "0"), r"history\.csv, line 4: .*price 0"),
        ("prices = true", PRICES.replace("03-31", "01-31"), "line 3: .*also on line 2"),
        ("prices = true\nfrequency = 1", PRICES, "line 6: market.frequency: .*show 12 rows"),
        ("", PRICES, r"history\.csv, line 4: .*prices = true"),
        ("", "a\n0.1\n0.2\n-0.1\n", "market.frequency: .*give the rows in a year"),
        ("price = true", PRICES, 'line 5: market.price: .*did you mean "prices"'),
    ],
)
def test_bad_histories(recipe, keys, history, message):
    with pytest.raises(InputError, match=message):
        recipe(FITTED + keys, history=history)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sead", 'line 4: sead: unknown key; did you mean "seed"'),
        ('method = "moments"', 'method = "moment"', "line 1: method: .*'moments'"),
        ('kind = "moments"', 'kind = "normol"', 'line 7: market.kind: .*did you mean "normal"'),
        ("kurtosis = [4, 3]", "kurtosis = [1, 3]", r"line 12: market.kurtosis\[0\]: .*impossible"),
        ("std = [0.2, 0.06]", "std = [20, 6]", r"line 10: market.std\[0\]: .*for 20% write 0.2"),
        ("std = [0.2, 0.06]\n", "", "line 6: market.std: this key is required"),
        ("[0.2, 1]]", "[0.2]]", "line 13: market.correlation: it must have 2 rows of 2"),
        ("seed = 1", 'sampling = "sobol"', 'line 4: sampling: .*method = "sample"'),
        ("seed = 1", "max_nodes = 100", "11,101 nodes, past the limit of 100"),
        ("[100, 10, 10]", "[100, 0, 10]", r"line 2: branching\[1\]"),
        ("[market]", "[columns]\nx = [1]\n[market]", "line 7: columns.x: .*1 number for 3"),
        ("[market]", "[columns]\nreturn = 0\n[market]", "line 7: .*has this data already"),
        ("[market]", "[columns]\nx = { wieghts = {} }\n[market]", 'line 7: .*mean "weights"'),
        ("[market]", "[columns]\nx = { weights = { y = 1 } }\n[market]", "line 7: .*no such"),
        ("[market]", "[reduce]\nscenario = 5\n[market]", 'line 7: .*mean "scenarios"'),
    ],
)
def test_faults_name_the_file_and_line(recipe, old, new, message):
    with pytest.raises(InputError, match=r"recipe\.toml.*" + message):
        recipe(EXAMPLE.replace(old, new)).generate()


def test_a_fault_in_what_regimes_share_is_placed_there(recipe):
    text = """branching = [3]
[market]
kind = "regimes"
shares = { only = 1 }
[market.shared]
kind = "normal"
assets = ["a"]
mean = [0, 0]
[market.regimes.only]
std = [0.1]
"""
    with pytest.raises(InputError, match=r"line 8: market\.shared\.mean"):
        recipe(text)
