"""The studies that ship with stochalm, and copying one out with all that it needs.

Shell completion lists them, so the readers of files are imported only to copy one.
"""

import tomllib
from pathlib import Path

from stochalm.base import quoted, suggestion
from stochalm.errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent
# The folder that holds models/ and trees/: inside the package in a wheel, beside it in a checkout.
_ROOT = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent


def bundled_studies() -> dict[str, str]:
    """The name of each study, and the comment on its first line."""
    studies = {}
    for path in sorted((_ROOT / "models").glob("*.toml"), key=lambda path: path.stem):
        first_line = path.read_text(encoding="utf-8").partition("\n")[0]
        studies[path.stem] = first_line.lstrip("# ") if first_line.startswith("#") else ""
    return studies


def command_for(name: str) -> str:
    """The command that a bundled study takes: "solve" if it has a tree, and else "run"."""
    text = (_ROOT / "models" / f"{name}.toml").read_text(encoding="utf-8")
    return "solve" if "tree" in tomllib.loads(text) else "run"


def copy_study(name: str, folder: Path) -> list[Path]:
    """Copy a study into a folder, and its trees below that. The study is first in the answer.

    A file that is already there with other content stops the copy before anything is written.
    """
    from stochalm.base import write_together
    from stochalm.formats.tables import read_bytes
    from stochalm.studies._input_files import input_files

    name, studies = name.lower().removesuffix(".toml"), bundled_studies()
    if name not in studies:
        raise InputError(f"there is no bundled study {quoted(name)}; {suggestion(name, studies)}")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; name a folder")
    contents = {}
    for source in input_files([_ROOT / "models" / f"{name}.toml"]):
        content, base = read_bytes(source), _ROOT
        if source.is_relative_to(_ROOT / "models"):
            content, base = content.replace(b"../trees/", b"trees/"), _ROOT / "models"
        contents[folder / source.relative_to(base)] = content
    for target, content in contents.items():
        if target.exists() and read_bytes(target) != content:
            raise InputError(
                f"{target}: this file exists and differs from the bundled one; move it away, or "
                "name another folder"
            )
    write_together({target: [content] for target, content in contents.items()})
    return list(contents)
