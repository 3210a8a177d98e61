"""Read SMPS files straight into the compiled form.

The format is that of Birge, Dempster, Gassmann, Gunn, King and Wallace, "A standard input format
for multiperiod stochastic linear programs" (1987), as extended by Gassmann and Schweitzer.
"""

import logging
import numbers
import os
from pathlib import Path
from time import perf_counter

from stochalm.algebra.export import CompiledRule
from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.formats.smps._assembly import compiled_form
from stochalm.formats.smps._core import read_core
from stochalm.formats.smps._files import open_files
from stochalm.formats.smps._growth import grow
from stochalm.formats.smps._stoch import read_stoch
from stochalm.formats.smps._time import read_time
from stochalm.program import Program

_logger = logging.getLogger(__name__)


def read_smps(
    path: str | os.PathLike[str],
    time: str | os.PathLike[str] | None = None,
    stoch: str | os.PathLike[str] | None = None,
    *,
    sample: int | None = None,
    seed: int = 0,
) -> Program:
    """Read a stochastic program in SMPS format. Any of the files may be gzipped.

    Args:
        path: a ``.smps`` file that lists the three files, or the core file.
        time: the time file. It defaults to the core's namesake, as ``lands.tim`` for ``lands.cor``.
        stoch: the stoch file, with the same default.
        sample: draw a tree with this many scenarios, in place of the whole one. Continuous laws
            and very large trees need it.
        seed: the seed of that sample.
    """
    if sample is not None:
        sample = _whole_number("sample size", sample, least=1)
    seed = _whole_number("seed", seed, least=0)
    started = perf_counter()
    files = open_files(
        Path(path), *(None if part is None else Path(part) for part in (time, stoch))
    )
    core = files.core.parsed(read_core)
    periods = files.time.parsed(lambda source: read_time(source, core))
    randomness = files.stoch.parsed(lambda source: read_stoch(source, core, periods))
    stages = grow(randomness, sample, seed)
    notes = tuple(note for source in files for note in source.notes)
    compiled = compiled_form(randomness.elements, stages, notes)
    for note in notes:
        _logger.warning("%s", note)
    rule = CompiledRule(compiled, seconds=perf_counter() - started)
    return Program(compiled.tree, rule, "min" if compiled.sign > 0 else "max")


def _whole_number(what: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"the {what} is {quoted(value)}; give a whole number from {least} up")
    return int(value)
