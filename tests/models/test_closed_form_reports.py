import pytest

from stochalm.formats import read_findings
from tests.cli.running import stochalm_here
from tests.support import REPOSITORY


@pytest.mark.parametrize(
    "name", ["bank", "solvenswiss-simulation", "uk-pension-frontier", "ullig-continuous-simulation"]
)
def test_the_findings_are_printed_and_drawn(capfd, tmp_path, name):
    run = stochalm_here(capfd, "run", REPOSITORY / "models" / f"{name}.toml", "--out", tmp_path)
    assert all(title in run.stdout for title in read_findings(tmp_path).tables)
    assert "<svg" in (tmp_path / "report.html").read_text()
