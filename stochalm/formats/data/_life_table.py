"""Read a life table: a row for each age, and a column of death probabilities for each sex."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from stochalm.actuarial import LifeTable, Makeham
from stochalm.base import ParameterError, Parameters
from stochalm.formats.tables import Key, Table, TableOptions, TomlFile, named_table, read_table

_SEXES = ("male", "female")


def read_life_table(
    path: str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    percent: bool | Sequence[str] | None = None,
) -> LifeTable:
    """The life table in a CSV, xlsx or Parquet file.

    It has the column ``age``, with consecutive whole ages in any order, and ``male``, ``female``
    or both, with the chance of dying within a year. The options are those of ``read_tree``, and
    ``percent`` is about those chances.
    """
    options = TableOptions(decimal=decimal, encoding=encoding, sheet=sheet, percent=percent)
    return _read(Path(path), options)


def _read(path: Path, options: TableOptions) -> LifeTable:
    table = read_table(path, expected=["age", *_SEXES], options=options)
    ages = table.numbers("age", required=True)
    rows = _rows_by_age(table, ages)
    columns = {
        sex: table.numbers(sex, required=True, fractions=True)[rows].tolist()
        for sex in _SEXES
        if table.find(sex)
    }
    if not columns:
        raise table.header_error(
            'there is no column "male" or "female"; give the death probabilities under these names'
        )
    try:
        return LifeTable(first_age=int(ages.min()), **columns)
    except ParameterError as fault:
        sex, position = fault.key
        raise table.error(f'in column "{sex}", {fault.cause}', rows[int(position)]) from None


def _rows_by_age(table: Table, ages: np.ndarray) -> np.ndarray:
    for row in np.flatnonzero((ages < 0) | (ages != np.round(ages))):
        raise table.error(f"the age is {ages[row]:g}; give a whole number from 0 up", row)
    rows = np.argsort(ages, kind="stable")
    for position in np.flatnonzero(np.diff(ages[rows]) != 1):
        before, row = rows[position], rows[position + 1]
        cause = f"there is no age {ages[before] + 1:g} before this one"
        if ages[row] == ages[before]:
            cause = f"the age {ages[row]:g} is also on {table.unit} {table.lines[before]}"
        raise table.error(f"{cause}; give each age one row", row)
    return rows


class _Law(Parameters):
    makeham: Makeham


def life_table_of(study: TomlFile, given: Any, key: Key) -> Any:
    """The table that a study names: a path, ``{file = ..., sheet = ...}`` or ``{makeham = ...}``.

    Anything else, such as a table written out in the study, is left for the model to check.
    """
    if isinstance(given, dict) and "makeham" in given:
        try:
            return LifeTable.makeham(**dict(_Law(**given).makeham))
        except ParameterError as fault:
            raise ParameterError(fault.cause, key + fault.key) from None
    if isinstance(given, str) or (isinstance(given, dict) and "file" in given):
        with named_table(study, given, key, TableOptions) as (path, options):
            return _read(path, options)
    return given
