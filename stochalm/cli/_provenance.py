"""What a saved run records so that it can be repeated: its command, files and versions."""

import hashlib
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stochalm.bench import versions
from stochalm.cli._output import warnings_so_far
from stochalm.formats.tables import read_bytes
from stochalm.formats.trees import is_recipe
from stochalm.studies import input_files


class Provenance:
    """Make one before computing, so that the files are as read. ``tree`` is that of ``--tree``."""

    def __init__(self, inputs: Sequence[Path], tree: Path | None) -> None:
        files = input_files(inputs)
        if tree:
            files += input_files([tree]) if is_recipe(tree) else [tree]
        self._digests = {
            os.path.relpath(file): hashlib.sha256(read_bytes(file)).hexdigest() for file in files
        }

    @property
    def files(self) -> list[Path]:
        """The input first, and then all that it names."""
        return list(map(Path, self._digests))

    def record(self, notes: Sequence[str], seed: int | None, **of_input: Any) -> dict[str, Any]:
        """The keys of a summary.json. Its warnings are those that are not among the ``notes``."""
        files = [{"path": path, "sha256": digest} for path, digest in self._digests.items()]
        return {
            "warnings": [warning for warning in warnings_so_far() if warning not in notes],
            "versions": versions(),
            "seed": seed,
            "input": {"arguments": sys.argv[1:], **of_input, "files": files},
        }

    def facts(self, seed: int | None) -> list[tuple[str, str]]:
        """The same for a report."""
        return [
            ("Command", shlex.join(["stochalm", *sys.argv[1:]])),
            ("Files", ", ".join(self._digests)),
            *([] if seed is None else [("Seed", str(seed))]),
        ]
