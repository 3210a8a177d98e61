import pytest

from stochalm import InputError
from stochalm.formats import read_study
from stochalm.studies._bundled import bundled_studies, copy_study
from tests.cli.running import record_of, stochalm_here


def test_a_copied_study_solves_in_its_own_folder(capfd, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert "innoalm" in stochalm_here(capfd, "init").stdout
    assert stochalm_here(capfd, "init", "innoalm", "work").returncode == 0
    command = ["solve", "work/innoalm.toml", "--branching", "10-5-5-2-2", "--json", "--seed"]
    first, second = (record_of(stochalm_here(capfd, *command, seed)) for seed in (1, 2))
    assert (first["status"], first["scenarios"]) == ("optimal", 1000)
    assert first["objective"] != second["objective"]


@pytest.mark.parametrize("name", bundled_studies())
def test_each_study_is_copied_with_what_it_needs_and_names_its_command(capfd, tmp_path, name):
    said = stochalm_here(capfd, "init", name, tmp_path).stdout
    tree = read_study(tmp_path / f"{name}.toml").keys.tree
    assert f"stochalm {'solve' if tree else 'run'} " in said
    assert not tree or f"Wrote {tmp_path / tree}" in said


def test_edits_are_never_overwritten(tmp_path):
    study, tree, *_ = copy_study("innoalm", tmp_path)
    copy_study("innoalm", tmp_path)
    study.unlink()
    tree.write_text("edited")
    with pytest.raises(InputError, match="exists and differs"):
        copy_study("innoalm", tmp_path)
    assert tree.read_text() == "edited" and not study.exists()


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "work").touch()
    with pytest.raises(InputError, match="work: this is a file; name a folder"):
        copy_study("innoalm", tmp_path / "work")


def test_an_unknown_name_offers_the_nearest(tmp_path):
    with pytest.raises(InputError, match='did you mean "innoalm"'):
        copy_study("inoalm", tmp_path)


def test_a_bundled_name_in_place_of_a_file_points_to_init(capfd, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    run = stochalm_here(capfd, "solve", "ullig")
    assert run.returncode == 2 and '"stochalm init ullig"' in run.stderr
