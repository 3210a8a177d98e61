"""Write a table as CSV, xlsx or Parquet."""

import os
from pathlib import Path

import numpy as np

from stochalm.base import atomic_writer
from stochalm.errors import InputError
from stochalm.formats.tables._csv import csv_chunks


def write_table(columns: dict[str, np.ndarray], path: str | os.PathLike[str]) -> None:
    """Write columns, whole or not at all, in the format that the path's ending names.

    A column is an array of floats with NaN for an empty cell, or of objects: text or booleans,
    with None. Floats read back exactly, and text never becomes a spreadsheet's formula.
    """
    path = Path(path)
    ending = path.suffix.lower()
    if ending not in (".csv", ".xlsx", ".parquet"):
        raise InputError(f"{path}: the ending names no table format; use .csv, .xlsx or .parquet")
    with atomic_writer(path) as file:
        if ending == ".csv":
            file.writelines(csv_chunks(columns))
        elif ending == ".xlsx":
            from stochalm.formats.tables._xlsx import write_xlsx

            write_xlsx(columns, file, path)
        else:
            from stochalm.formats.tables._parquet import write_parquet

            write_parquet(columns, file)
