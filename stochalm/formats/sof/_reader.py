"""Read StochOptFormat (Dowson and Dias Garcia), versions 0.1 to 1.0."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from stochalm.formats.sof._json import Item, parsed
from stochalm.formats.sof._nodes import certain_start, graph_of, read_nodes
from stochalm.formats.sof._rule import SofRule
from stochalm.formats.sof._scenarios import Scenarios, as_tree, read_scenarios
from stochalm.formats.sof._subproblem import Subproblem
from stochalm.formats.tables import read_bytes
from stochalm.program import Program

_ENDINGS = (".json", ".json.gz", ".sof", ".sof.gz")


class SofProgram(Program):
    """A program with what its result file needs."""

    checksum: str
    subproblems: Mapping[str, Subproblem]
    validation: Scenarios


def is_sof(paths: Sequence[str | os.PathLike[str]]) -> bool:
    """Whether an input is one file with the ending of StochOptFormat."""
    return len(paths) == 1 and Path(paths[0]).name.lower().endswith(_ENDINGS)


def read_sof(path: str | os.PathLike[str]) -> Program:
    """Read a problem in StochOptFormat, as a program on a policy graph.

    Results show the file's own names. Incoming states and random variables are Expressions.

    Args:
        path: a ``.sof.json`` file of version 0.1 to 1.0, which may be gzipped.
    """
    content = read_bytes(Path(path))
    document = parsed(content, Path(path))
    _check_version(document)
    found = read_nodes(document)
    scenarios, weight = read_scenarios(document, found)
    if (start := certain_start(found)) is not None:
        only = found.nodes[start].support[0].tolist()
        start = start if all(own[0][1] == only for own in scenarios if own) else None
    is_maximum = any(own.sense == "max" for own in found.subproblems.values())
    graph, rule = graph_of(found, start, document), SofRule(found.subproblems, found.initial)
    program = SofProgram(graph, rule, "max" if is_maximum else "min")
    program.checksum, program.subproblems = hashlib.sha256(content).hexdigest(), found.subproblems
    program.validation = as_tree(scenarios, weight, found, start)
    return program


def _check_version(document: Item) -> None:
    if not isinstance(document.value, dict) or not ("root" in document or "nodes" in document):
        raise document.error(
            'this JSON has no "root" and no "nodes", so it is not StochOptFormat; give a problem '
            "in that format"
        )
    major, minor = (document["version"][part].number() for part in ("major", "minor"))
    if not (0, 1) <= (major, minor) <= (1, 0):
        raise document["version"].error(
            f"this is version {major:g}.{minor:g}; give a file of version 0.1 to 1.0"
        )
