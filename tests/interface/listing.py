"""The interface as it is, and as ``public.txt`` lists it."""

from itertools import chain
from pathlib import Path

from tests.interface.command_line import figure_entries, flag_entries, json_entries
from tests.interface.entries import additions, as_text, breaks, from_text
from tests.interface.python_names import file_entries, python_entries

LISTING = Path(__file__).with_name("public.txt")


def present():
    parts = python_entries, file_entries, flag_entries, json_entries, figure_entries
    return dict(chain.from_iterable(part() for part in parts))


def listed(path=LISTING):
    return from_text(path.read_text(encoding="utf-8"))


def rewrite(now, path=LISTING, *, force=False):
    """Write the listing and give the changes, unless users' code or files would break."""
    before = listed(path)
    if (broken := breaks(before, now)) and not force:
        raise SystemExit("\n".join(["These would break users, so --force is needed:", *broken]))
    path.write_text(as_text(now, path.read_text(encoding="utf-8")), encoding="utf-8")
    return [*(f"- {line}" for line in broken), *(f"+ {line}" for line in additions(before, now))]
