"""A listing of the public interface, and which changes to it break users' code and files.

An entry is a name with facts, and its line is ``name | fact | fact``. Names and facts are promises,
which may be added but never taken away. ``required`` is the opposite: it may go, but not come.
A line never changes, so a fact that comes later stands on a line of its own.
"""

import re

REQUIRED = "required"
_BETWEEN = " | "
_HEADER = "# The public interface. Rewrite this with: python -m tests.interface\n"


def as_text(entries, earlier=""):
    """The earlier lines that still hold, and a line for what each entry has beyond those."""
    rows = [line.split(_BETWEEN) for line in earlier.splitlines() if not line.startswith("#")]
    rows = [row for row in rows if row[0] in entries and set(row[1:]) <= set(entries[row[0]])]
    kept = from_text("\n".join(map(_BETWEEN.join, rows)))
    for name, facts in entries.items():
        if (new := [fact for fact in facts if fact not in kept.get(name, ())]) or name not in kept:
            rows.append([name, *new])
    return _HEADER + "".join(
        _BETWEEN.join(row) + "\n" for row in sorted(rows, key=lambda row: row[0])
    )


def from_text(text):
    rows = (line.split(_BETWEEN) for line in text.splitlines() if not line.startswith("#"))
    entries = {}
    for name, *facts in rows:
        entries.setdefault(name, []).extend(facts)
    return entries


def breaks(listed, now):
    """What worked with the listed interface, and would not now."""
    found = []
    for name, facts in listed.items():
        if name not in now:
            found.append(f"{name} is gone")
            continue
        found += [f"{name}: no longer {f}" for f in facts if f not in [*now[name], REQUIRED]]
    for name, facts in now.items():
        is_new_demand = REQUIRED in facts and REQUIRED not in listed.get(name, ())
        if is_new_demand and _owner(name) in listed:
            found.append(f"{name} is now required")
    return sorted(found)


def _owner(name):
    """``f`` for ``f(a)``, and ``f(a)`` for ``f(a.b)``."""
    holder, path = re.fullmatch(r"(.*)\((.*)\)", name).groups()
    return f"{holder}({path.rpartition('.')[0]})" if "." in path else holder


def additions(listed, now):
    """The lines that are new or have changed."""
    changed = (name for name in sorted(now) if set(now[name]) != set(listed.get(name, [None])))
    return [_BETWEEN.join([name, *now[name]]) for name in changed]
