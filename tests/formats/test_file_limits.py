"""Past a limit a file is refused before it is unpacked, and the limit can be raised."""

import gzip
import io
import shutil
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stochalm import InputError, read_result, read_tree
from stochalm.base._limits import COLUMNS, FILE_BYTES, ROWS
from stochalm.formats import read_findings, read_recipe, read_study
from tests.examples import farmer
from tests.formats.smps import problems
from tests.formats.tables.samples import KINDS, parquet_of, saved, text_of, workbook_of
from tests.support import REPOSITORY

STORED = REPOSITORY / "tests" / "stored"
TREE = KINDS["tree"]
MEGABYTE = 1 << 20


@pytest.mark.parametrize("save", [text_of, workbook_of, parquet_of])
@pytest.mark.parametrize("limit", [ROWS, COLUMNS])
def test_rows_and_columns_up_to_the_limit_and_no_more(tmp_path, monkeypatch, save, limit):
    path = saved(tmp_path, save(TREE.rows))
    monkeypatch.setenv(limit.variable, "4")
    with pytest.raises(InputError, match=f"5 {limit.unit}, past the limit of 4.*{limit.variable}"):
        TREE.read(path)
    monkeypatch.setenv(limit.variable, "5")
    assert TREE.read(path) == TREE.values


@pytest.mark.parametrize("read", [read_tree, read_recipe, read_study])
def test_a_huge_file_is_not_read(tmp_path, read):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(FILE_BYTES.default + 1)  # sparse, so it takes no space
    with pytest.raises(InputError, match=r"has 4,000,000,001 bytes.*STOCHALM_MAX_FILE_BYTES"):
        read(tmp_path / "huge")
    (tmp_path / "huge").unlink()


@pytest.mark.parametrize(
    ("read", "name"), [(read_result, "result-1"), (read_findings, "findings-1")]
)
def test_saved_files_are_limited_too(monkeypatch, read, name):
    monkeypatch.setenv(FILE_BYTES.variable, "100")
    with pytest.raises(InputError, match="past the limit of 100"):
        read(STORED / name)


def with_padding(archive, name):
    with (
        zipfile.ZipFile(content := io.BytesIO(archive), "a", zipfile.ZIP_DEFLATED) as packed,
        packed.open(name, "w") as part,
    ):
        part.write(bytes(32 * MEGABYTE))
    return content.getvalue()


def repeated(value, rows):
    column = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), pa.array([value]))
    pq.write_table(pa.table({"node": column}), content := io.BytesIO(), store_schema=False)
    return content.getvalue()


def with_far_cell():
    book = openpyxl.Workbook()
    for _ in range(200):
        book.active.append(["node", "parent"])
    book.active["XFD200"] = 1
    book.save(content := io.BytesIO())
    return content.getvalue()


EXPANDING = {
    "gzip": lambda: gzip.compress(b" " * MEGABYTE) * 5000,
    "xlsx": lambda: with_padding(workbook_of(TREE.rows), "xl/media/padding"),
    "xlsx with a far cell": with_far_cell,
    "parquet of one number": lambda: repeated(0.5, 500_000),
    "parquet of one long text": lambda: repeated("x" * 100_000, 100_000),
    "csv with short rows": lambda: "node,parent" + "," * 10_000 + "\n" + "a\n" * 100_000,
}


@pytest.mark.parametrize("name", EXPANDING)
def test_a_file_that_expands_hugely_is_refused_in_little_memory(tmp_path, monkeypatch, name):
    path = saved(tmp_path, EXPANDING[name]())
    monkeypatch.setenv(FILE_BYTES.variable, "6e6")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"unpacks? to .* past the limit of 6,000,000"):
            read_tree(path)
        assert tracemalloc.get_traced_memory()[1] < 30 * MEGABYTE
    finally:
        tracemalloc.stop()


def test_gzipped_smps_and_checkpoints_that_expand_hugely(tmp_path, monkeypatch):
    monkeypatch.setenv(FILE_BYTES.variable, "1e6")
    with pytest.raises(InputError, match=r"news\.sto: this unpacks to"):
        problems.read(tmp_path, stoch=gzip.compress(b" " * MEGABYTE) * 100)
    folder = shutil.copytree(STORED / "checkpoint-1-tree", tmp_path / "c")
    (state,) = folder.glob("*.npz")
    state.write_bytes(with_padding(state.read_bytes(), "method.padding.npy"))
    with pytest.raises(InputError, match=r"\.npz: this unpacks to"):
        farmer().solve("tree", checkpoint=folder)


@pytest.mark.parametrize("typed", ["lots", "0", "2.5", "inf", "nan"])
def test_a_limit_that_is_no_count_is_refused(tmp_path, monkeypatch, typed):
    monkeypatch.setenv(ROWS.variable, typed)
    with pytest.raises(InputError, match=f'STOCHALM_MAX_ROWS is "{typed}"; give a whole number'):
        read_tree(saved(tmp_path, text_of(TREE.rows)))
