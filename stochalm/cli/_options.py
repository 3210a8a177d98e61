"""Options that several commands share, and how their text is read."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from stochalm.base import quoted
from stochalm.errors import InputError

# For shell completion, which cannot wait for the solvers to be imported.
METHODS = ("auto", "ef", "ph", "tree")
SOLVERS = ("highs", "highs-simplex", "highs-ipx", "highs-hipo", "piqp")

Input = Annotated[
    list[Path],
    typer.Argument(
        metavar="INPUT",
        help="A study (TOML), a .smps file, a core file, or three paths: core, time, stoch.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Method = Annotated[
    str | None,
    typer.Option(
        metavar="M",
        help="auto, ef (extensive form), ph (progressive hedging) or tree (interior point).",
        autocompletion=lambda: METHODS,
    ),
]
Solver = Annotated[
    str | None,
    typer.Option(
        metavar="S",
        help="highs, highs-simplex, highs-ipx, highs-hipo, piqp, or one that Pyomo knows.",
        autocompletion=lambda: SOLVERS,
    ),
]
Ranks = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Start this many MPI processes.")
]
Gap = Annotated[float | None, typer.Option(metavar="G", help="The relative gap at which to stop.")]
Branching = Annotated[
    str | None,
    typer.Option(metavar="100-5-5-2-2", help="Children at each stage, in place of the recipe's."),
]
OtherTree = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A table or recipe in place of the study's.")
]
FindingsFolder = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write summary.json, CSV tables and report.html here."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a parameter. May be repeated."),
]
Seed = Annotated[
    int | None, typer.Option(metavar="N", min=0, help="A seed in place of the recipe's.")
]
InputSeed = Annotated[
    int | None,
    typer.Option(metavar="N", min=0, help="A seed in place of the recipe's, or for --sample."),
]
Sample = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Draw N scenarios from an SMPS problem.")
]


def parsed_branching(text: str | None, flag: str = "--branching") -> list[int] | None:
    """The numbers of ``--branching``."""
    if text is None:
        return None
    counts = re.split(r"\s*[-x,]\s*", text.strip())
    if not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", count) for count in counts):
        raise InputError(
            f"{flag}: {quoted(text)} is not a branching; give the number of children at "
            "each stage, as in 100-5-5-2-2"
        )
    return [int(count) for count in counts]


def parsed_settings(settings: list[str], flag: str = "--set") -> dict[str, Any]:
    """The keys and values of ``--set``. A value is TOML, or else a word that needs no quotes."""
    values = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key or not text:
            raise InputError(
                f"{flag}: {quoted(setting)} lacks a key or a value; write KEY=VALUE, as in "
                "--set risk_aversion=2"
            )
        try:
            (values[key],) = tomllib.loads(f"value = {text}").values()
        except (ValueError, RecursionError):
            # Taken as text, a mistyped number or list would get as far as the model.
            if re.match(r"""[\[{"']|[-+]?\.?\d|(?i:true|false)$""", text):
                from stochalm.formats.tables import remedies_for

                usual = 'write it like 0.5, true, [1, 2], {stocks = 0.3} or "text"'
                remedy = [*remedies_for(f"value = {text}"), usual][0]
                raise InputError(f"{flag} {key}: {text} is not a TOML value; {remedy}") from None
            values[key] = text
    return values
