import json
import shutil

import pytest

from stochalm import InputError
from stochalm.formats import read_recipe
from tests.examples import farmer
from tests.formats.damage import TARGETS, is_refused
from tests.formats.tables.samples import saved
from tests.support import REPOSITORY


@pytest.mark.parametrize("target", TARGETS)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, target):
    seeds = range(100 if target in ("csv", "smps") else 15)
    assert sum(is_refused(target, seed, tmp_path) for seed in seeds) >= 3


@pytest.mark.parametrize("rho", [1e-320, 1e30])
def test_an_absurd_penalty_in_a_checkpoint_is_brought_into_range(tmp_path, rho):
    folder = shutil.copytree(REPOSITORY / "tests/stored/checkpoint-1-ph", tmp_path / "c")
    path = folder / "checkpoint.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"numbers": {"rho": rho}}))
    farmer().solve("ph", checkpoint=folder, max_iterations=1, time_limit=20)
    assert 1e-7 <= json.loads(path.read_text())["numbers"]["rho"] <= 1e7


def test_parquet_whose_column_statistics_are_damaged_does_not_abort_the_process(tmp_path):
    assert is_refused("parquet", 561, tmp_path)


def test_a_deviation_that_would_overflow_is_refused(tmp_path):
    text = 'branching = [2]\n[market]\nkind = "lognormal"\nassets = ["a"]\nmean = [0]\n'
    with pytest.raises(InputError, match=r"line 6: market\.std"):
        read_recipe(saved(tmp_path, text + "std = [1e308]\n"))
