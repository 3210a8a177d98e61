"""A small illustrative table of each kind, how a user has it read, and what it must give."""

import datetime
import io
import json
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

from stochalm import read_tree
from stochalm.formats import read_life_table, read_members, read_recipe
from stochalm.formats.tables._toml import read_toml
from stochalm.models import Entry, Scenarios, with_files_read
from stochalm.models.risk_control._forecast import read_days
from stochalm.trees import columns_of


class Fraction(Decimal):
    """A number that people may write as a percentage."""


N, F, D = Decimal, Fraction, datetime.date.fromisoformat


@dataclass(frozen=True)
class Kind:
    """``rows`` starts with the header. ``read`` takes a path and options, and gives ``values``."""

    rows: list[list]
    read: Callable
    values: object
    own_names: tuple[str, ...] = ()  # headers that are the user's, whose letter case is kept


def toml(path, text, options):
    """A TOML file beside a table, which ends with the options."""
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items())
    (path.parent / "naming.toml").write_text(text + keys, encoding="utf-8")
    return path.parent / "naming.toml"


def data_of(tree):
    """The chance, return and flow at each node; NaN if a damaged file has lost the column."""
    absent = np.full(len(tree), np.nan)
    data = (columns_of(tree).get(keys, absent) for keys in (("return", "Zürich"), ("flow",)))
    return tree.path_probability, *data


def nodes_of(path, **options):
    tree = read_tree(path, **options)
    return {
        tree.labels[node]: [tree.labels[tree.parent[node]], *(c[node] for c in data_of(tree))]
        for node in range(1, len(tree))
    }


def history_of(path, **options):
    text = f'branching = [2]\n[market]\nkind = "bootstrap"\nhistory = "{path.name}"\n'
    market = read_recipe(toml(path, text, options)).market
    return market.assets, market.frequency, [list(row) for row in market.returns]


def entry_of(study, key):
    return Entry(study, ("parameters", key), study.values[key], {}, None, None)


def days_of(path, **options):
    study = read_toml(toml(path, f'[history]\nfile = "{path.name}"\n', options))
    history = read_days(entry_of(study, "history"))
    return {name: list(column) for name, column in history.columns.items()}, history.dates


def walks(fan):
    leaves, (chance, returns, flow) = np.flatnonzero(fan.is_leaf), data_of(fan)
    return sorted((chance[n], returns[fan.parent[n]], returns[n], flow[n]) for n in leaves)


def paths_of(path, **options):
    text = f'method = "quantize"\nnodes = [2, 2]\npaths = "{path.name}"\n'
    return walks(read_recipe(toml(path, text, options)).paths)


def scenarios_of(path, **options):
    study = read_toml(toml(path, f'[scenarios]\nfile = "{path.name}"\n', options))
    return walks(with_files_read(Scenarios, entry_of(study, "scenarios")))


def deaths_of(path, **options):
    table = read_life_table(path, **options)
    return table.first_age, table.male, table.female


def members_of(path, **options):
    members = read_members(path, valuation_date="2025-12-31", **options)
    columns = members.id, members.sex, members.age, members.salary, members.accrual_rate
    return sorted(zip(*(column.tolist() for column in columns), strict=True))


PATHS = [
    ["path", "time", "probability", "return.Zürich", "flow"],
    ["NA", N(1), F("0.25"), F("0.07"), N("1200.5")],
    ["NA", N(2), F("0.25"), F("-0.15"), N(3000)],
    ["1.1", N(1), F("0.125"), F("0.01"), N(0)],
    ["1.1", N(2), F("0.125"), F("0.02"), N(1)],
    ["1.10", N(1), F("0.625"), F("-0.035"), N(5)],
    ["1.10", N(2), F("0.625"), F("0.2"), N("-1234567.25")],
]
WALKS = [(0.125, 0.01, 0.02, 1), (0.25, 0.07, -0.15, 3000), (0.625, -0.035, 0.2, -1234567.25)]

KINDS = {
    "tree": Kind(
        [
            ["node", "parent", "probability", "return.Zürich", "flow"],
            ["007", None, F(1), None, None],
            ["NA", "007", F("0.25"), F("0.07"), N("1200.5")],
            ["1.10", "007", F("0.75"), F("-0.15"), N(3000)],
            ["1.1", "NA", F(1), F("0.035"), N("-1234567.25")],
            ["7", "1.10", F(1), F("0.2"), N(0)],
        ],
        nodes_of,
        {
            "NA": ["007", 0.25, 0.07, 1200.5],
            "1.10": ["007", 0.75, -0.15, 3000],
            "1.1": ["NA", 0.25, 0.035, -1234567.25],
            "7": ["1.10", 0.75, 0.2, 0],
        },
        ("return.Zürich", "flow"),
    ),
    "returns": Kind(
        [
            ["date", "Zürich", "NA", "007"],
            [D("2020-01-31"), F("0.07"), F("0.002"), F("0.01")],
            [D("2020-02-29"), F("-0.15"), F("0.0035"), F(0)],
            [D("2020-03-31"), F("0.035"), F("-0.001"), F("0.02")],
        ],
        history_of,
        (
            ("Zürich", "NA", "007"),
            12,
            [[0.07, 0.002, 0.01], [-0.15, 0.0035, 0], [0.035, -0.001, 0.02]],
        ),
        ("Zürich", "NA", "007"),
    ),
    "prices": Kind(
        [
            ["date", "Zürich", "1.10"],
            [D("2020-03-31"), N(1000), N(50)],
            [D("2020-06-30"), N(1250), N(25)],
            [D("2020-09-30"), N("1562.5"), N("37.5")],
            [D("2020-12-31"), N("781.25"), N(75)],
        ],
        lambda path, **options: history_of(path, prices=True, **options),
        (("Zürich", "1.10"), 4, [[0.25, -0.5], [0.25, 0.5], [-0.5, 1]]),
        ("Zürich", "1.10"),
    ),
    "days": Kind(
        [
            ["date", "Zürich", "NA"],
            [D("2020-03-12"), F("0.007"), F("0.002")],
            [D("2020-03-13"), F("-0.015"), F("0.0035")],
            [D("2020-03-16"), F("0.02"), F("-0.001")],
        ],
        days_of,
        (
            {"Zürich": [0.007, -0.015, 0.02], "NA": [0.002, 0.0035, -0.001]},
            ("2020-03-12", "2020-03-13", "2020-03-16"),
        ),
        ("Zürich", "NA"),
    ),
    "paths": Kind(PATHS, paths_of, WALKS, ("return.Zürich", "flow")),
    "scenarios": Kind(PATHS, scenarios_of, WALKS, ("return.Zürich",)),
    "life table": Kind(
        [
            ["age", "male", "female", "lives", "région"],
            [N(80), F("0.055"), F("0.04"), N("51200.5"), "NA"],
            [N(81), F("0.06"), F("0.0425"), N(48000), "007"],
            [N(82), F("0.07"), F("0.05"), N(45000), "1.10"],
        ],
        deaths_of,
        (80, (0.055, 0.06, 0.07), (0.04, 0.0425, 0.05)),
    ),
    "members": Kind(
        [
            ["id", "sex", "birth_date", "salary", "accrual_rate"],
            ["007", "female", D("1980-12-25"), N("52000.5"), F("0.015")],
            ["1.10", "male", D("1975-11-30"), N(61000), F("0.02")],
            ["NA", "male", D("1990-10-02"), N("1234567.25"), F("0.0125")],
            ["Müller", "female", D("1971-01-03"), N(900), F("0.01")],
        ],
        members_of,
        [
            ("007", "female", 45, 52000.5, 0.015),
            ("1.10", "male", 50, 61000, 0.02),
            ("Müller", "female", 55, 900, 0.01),
            ("NA", "male", 35, 1234567.25, 0.0125),
        ],
    ),
}


def spelt(rows, *, number="{:f}".format, fraction=None, date="%Y-%m-%d"):
    """The rows as text."""

    def cell(value):
        if isinstance(value, Decimal):
            return (fraction if fraction and isinstance(value, Fraction) else number)(value)
        return value.strftime(date) if isinstance(value, datetime.date) else value or ""

    return [[cell(value) for value in row] for row in rows]


def text_of(rows, delimiter=",", **spelling):
    """The rows as a delimited file."""
    quoted = [[f'"{c}"' if delimiter in c else c for c in row] for row in spelt(rows, **spelling)]
    return "".join(delimiter.join(row) + "\n" for row in quoted)


def stored(rows):
    """The rows as a program holds them."""
    return [[float(cell) if isinstance(cell, Decimal) else cell for cell in row] for row in rows]


def workbook_of(rows, *, above=(), percent=None, **other_sheets):
    """A workbook whose last sheet, "2024", has the rows. ``percent`` is the fractions' format."""
    book = openpyxl.Workbook()
    for title, content in {**other_sheets, "2024": [*above, *rows]}.items():
        sheet = book.create_sheet(title)
        for row in stored(content):
            sheet.append(row)
    for row, cells in zip(rows, sheet.iter_rows(min_row=len(above) + 1), strict=True):
        for value, cell in zip(row, cells, strict=False):
            if percent and isinstance(value, Fraction):
                cell.number_format = percent
    book.save(content := io.BytesIO())
    return content.getvalue()


def parquet_of(rows, **options):
    header, *body = stored(rows)
    table = pa.table(dict(zip(header, zip(*body, strict=True), strict=True)))
    pq.write_table(table, content := io.BytesIO(), **options)
    return content.getvalue()


def saved(folder, content, name="table"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name
