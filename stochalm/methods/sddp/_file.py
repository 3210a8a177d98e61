"""A policy's cuts as a file, which also serves as a checkpoint. docs/sddp.md gives the format."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from stochalm.algebra.form import GraphForm, state_label
from stochalm.backends.stages import Cuts
from stochalm.base import FILE_BYTES, atomic_writer, listed, quoted
from stochalm.errors import InputError

POLICY_FILE = "policy.npz"
_FORMAT, _VERSION = "stochalm policy", 1


def _states(form: GraphForm) -> dict[str, list[str]]:
    return {
        name: list(map(state_label, form.stage_at(node).outgoing))
        for node, name in enumerate(form.graph.names)
    }


def write_cuts(path: Path, form: GraphForm, cuts: Cuts, **training: Any) -> None:
    """Save cuts that are in the user's units, and what it takes to go on training."""
    header = {"format": _FORMAT, "version": _VERSION, "sense": "min" if form.sign > 0 else "max"}
    text = json.dumps(header | {"states": _states(form), "training": training}, allow_nan=False)
    with atomic_writer(path) as file:
        np.savez(
            file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8),
            node=cuts.pool // 2, is_feasibility=cuts.pool % 2 == 1, level=cuts.level,
            slope=cuts.slope, point=cuts.point,
        )  # fmt: skip


def read_cuts(path: Path, form: GraphForm) -> tuple[Cuts, dict[str, Any]]:
    """The cuts for a program with the same nodes and states, and what was saved of the training."""
    header, cuts = _contents(path)
    saved, wanted = header["states"], _states(form)
    remedy = "give the program that it was trained on"
    if header["sense"] != ("min" if form.sign > 0 else "max"):
        raise InputError(f'{path}: this policy is for the sense "{header["sense"]}"; {remedy}')
    for name in sorted(saved.keys() ^ wanted.keys())[:1]:
        owner = "policy" if name in saved else "program"
        raise InputError(f"{path}: only the {owner} has a node {quoted(name)}; {remedy}")
    position = {name: at for at, name in enumerate(wanted)}
    size = max(1, *map(len, wanted.values()))
    order = np.tile(np.arange(size), (len(saved), 1))
    for row, (name, states) in zip(order, saved.items(), strict=True):
        if sorted(states) != sorted(wanted[name]):
            raise InputError(
                f"{path}: at node {quoted(name)} the policy has the states "
                f"{listed(states) or 'none'}, but the program has "
                f"{listed(wanted[name]) or 'none'}; {remedy}"
            )
        if states != wanted[name]:
            row[: len(states)] = [states.index(state) for state in wanted[name]]
    slope, point = (np.take_along_axis(own, order[cuts.pool // 2], 1) for own in cuts[2:])
    pool = 2 * np.array([position[name] for name in saved])[cuts.pool // 2] + cuts.pool % 2
    by_pool = np.argsort(pool, kind="stable")
    return Cuts(*(own[by_pool] for own in (pool, cuts.level, slope, point))), header["training"]


def _contents(path: Path) -> tuple[dict[str, Any], Cuts]:
    try:
        FILE_BYTES.check(path.stat().st_size, f"{path}: the file has")
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            size = sum(part.file_size for part in saved.zip.infolist())
            FILE_BYTES.check(size, f"{path}: this unpacks to")
            header = json.loads(saved["header"].tobytes(), parse_constant=int)
            if header["format"] != _FORMAT:
                raise ValueError
            if header["version"] > _VERSION:
                raise InputError(f"{path}: this policy was written by a later stochalm; upgrade")
            node = saved["node"].astype(np.int64, casting="safe")
            kind = saved["is_feasibility"].astype(bool, casting="safe")
            numbers = (saved[name].astype(float) for name in ("level", "slope", "point"))
            cuts = Cuts(2 * node + kind, *numbers)
        header["states"] = {str(n): list(map(str, own)) for n, own in header["states"].items()}
        header["sense"], header["training"] = str(header["sense"]), dict(header["training"])
        counts = np.array(list(map(len, header["states"].values())))
        shape = (len(node), max(1, counts.max()))
        shapes = [own.shape for own in cuts] == [shape[:1], shape[:1], shape, shape]
        if not (shapes and np.all(node >= 0) and all(np.isfinite(own).all() for own in cuts)):
            raise ValueError
        if cuts.slope[np.arange(shape[1]) >= counts[node, None]].any():
            raise ValueError
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(
            f"{path}: cannot read this policy ({error.strerror}); give a file that policy.write "
            "made, or the --out folder of a solve by sddp"
        ) from None
    except Exception:  # A damaged archive makes zipfile and NumPy raise almost anything.
        raise InputError(
            f"{path}: this is not a policy of stochalm, or it is damaged; give a file that "
            "policy.write made, or train the policy again"
        ) from None
    return header, cuts
