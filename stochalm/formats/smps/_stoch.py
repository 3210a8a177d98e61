"""The stoch file: INDEP, BLOCKS and SCENARIOS sections, which are independent of each other."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stochalm.formats.smps._core import Core
from stochalm.formats.smps._elements import Elements
from stochalm.formats.smps._scenarios import Scenarios
from stochalm.formats.smps._source import Record, Section, Source, number_or_nan, shown
from stochalm.formats.smps._time import Periods

# How a random number changes the value in the core, and the number that changes nothing.
MODES: dict[str, Callable[..., np.ndarray]] = {
    "REPLACE": lambda _, value: value,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
}
NEUTRAL = {"ADD": 0.0, "MULTIPLY": 1.0}
# Probabilities are rounded in print. Their sum may miss 1 by the first, and gets a note beyond
# the second.
_MOST_ROUNDING, _QUIET_ROUNDING = 5e-3, 1e-7
_WHOLE_SCENARIOS = (
    "the scenarios' probabilities sum to 1, and the last lists the same entries as the others"
)


class Family(NamedTuple):
    """A continuous distribution with the two parameters of an INDEP record."""

    parameters: str
    allows: Callable[[float, float], bool]
    draw: Callable[[np.random.Generator, float, float, int], np.ndarray]


FAMILIES = {
    "UNIFORM": Family(
        "the lower end, then the upper end",
        lambda low, high: low <= high,
        lambda rng, low, high, size: rng.uniform(low, high, size),
    ),
    "NORMAL": Family(
        "the mean, then a variance of 0 or more",
        lambda _, variance: variance >= 0,
        lambda rng, mean, variance, size: rng.normal(mean, math.sqrt(abs(variance)), size),
    ),
    "LOGNORM": Family(
        "the mean of the logarithm, then its variance of 0 or more",
        lambda _, variance: variance >= 0,
        lambda rng, mean, variance, size: rng.lognormal(mean, math.sqrt(abs(variance)), size),
    ),
    "GAMMA": Family(
        "the scale, then the shape, both above 0",
        lambda scale, shape: scale > 0 and shape > 0,
        lambda rng, scale, shape, size: rng.gamma(shape, scale, size),
    ),
    "BETA": Family(
        "the two shapes, both above 0",
        lambda first, second: first > 0 and second > 0,
        lambda rng, first, second, size: rng.beta(first, second, size),
    ),
}


@dataclass(frozen=True, eq=False)
class Law:
    """Elements whose random numbers become known together, at one stage."""

    line: int
    stage: int
    mode: str
    elements: list[int]


@dataclass(frozen=True, eq=False)
class Discrete(Law):
    """A law with listed outcomes. Each after the first lists only where it differs from it."""

    outcomes: list[dict[int, float]]
    chances: np.ndarray

    def values(self, unchanged: list[float], chosen: np.ndarray) -> np.ndarray:
        """The numbers of the chosen outcomes: a row an element."""
        used, chosen = np.unique(chosen, return_inverse=True)
        rows = {element: row for row, element in enumerate(self.elements)}
        first = [self.outcomes[0].get(*pair) for pair in zip(rows, unchanged, strict=True)]
        table = np.repeat(np.array(first, dtype=float)[:, None], len(used), axis=1)
        for column, outcome in enumerate(used.tolist()):
            for element, value in self.outcomes[outcome].items():
                table[rows[element], column] = value
        return table[:, chosen]


@dataclass(frozen=True, eq=False)
class Continuous(Law):
    """A law that can only be sampled."""

    family: str
    parameters: tuple[float, float]

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Independent numbers: a row an element. The two sides of a bound FX share theirs."""
        numbers = FAMILIES[self.family].draw(rng, *self.parameters, size)
        return np.broadcast_to(numbers, (len(self.elements), size))


@dataclass(frozen=True)
class Randomness:
    """What a stoch file says."""

    elements: Elements
    scenarios: Scenarios
    laws: list[Law]


@dataclass
class _Draft:
    """A discrete law while its outcomes are being read."""

    name: str
    line: int
    stage: int | None
    outcomes: list[dict[int, float]] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)


def read_stoch(source: Source, core: Core, periods: Periods) -> Randomness:
    """Read a stoch file, and check it against the core and the periods."""
    return _StochReader(Elements(source, core, periods)).run()


class _StochReader:
    def __init__(self, elements: Elements) -> None:
        self._elements, self._source, self._periods = elements, elements.source, elements.periods
        self._scenarios = Scenarios(elements)
        self._laws: list[Law] = []
        self._rounded: list[tuple[int, str, float]] = []

    def run(self) -> Randomness:
        readers = {"INDEP": self._indep, "BLOCKS": self._blocks, "SCENARIOS": self._paths}
        for section in self._source.sections(("STOCH", "NAME", *readers)):
            if section.name in readers:
                readers[section.name](section, *self._header(section))
            else:
                self._source.require_empty(section)
        scenarios = self._scenarios
        if self._source.lacks_end:
            # Any number of INDEP laws or blocks could follow, but scenarios state the whole tree.
            is_whole = not self._laws and scenarios.are_complete()
            self._source.require_end(_WHOLE_SCENARIOS if is_whole else None)
        if scenarios.numbers:
            self._total(scenarios.lines[1], "the scenarios", scenarios.chances)
        self._refuse_second_laws()
        for line, name, total in self._rounded[:1]:
            others = len(self._rounded) - 1
            self._source.note(
                line,
                f"the probabilities of {name} sum to {total:.9g}, and were scaled to sum to 1"
                + (f", like {others:,} more" if others else ""),
            )
        return Randomness(self._elements, scenarios, self._laws)

    def _header(self, section: Section) -> tuple[str, str]:
        """The distribution, and how its numbers change the core."""
        words = [word.upper().replace("LOGNORMAL", "LOGNORM") for word in section.words]
        mode = words.pop() if words and words[-1] in MODES else "REPLACE"
        family = " ".join(words) or "DISCRETE"
        known = ["DISCRETE", *FAMILIES] if section.name == "INDEP" else ["DISCRETE"]
        if family not in known:
            raise self._source.error(
                section.line,
                f"the section {section.name} {family[:80]} is not supported; {section.name} takes "
                f"{', '.join(known)}, and then one of {', '.join(MODES)}",
            )
        return family, mode

    def _indep(self, section: Section, family: str, mode: str) -> None:
        drafts: dict[Hashable, _Draft] = {}
        for line, fields in section.records:
            head, stage = self._indep_fields((line, fields), family)
            outcome = dict(self._elements.changes(line, head))
            if family != "DISCRETE":
                self._add_continuous((line, fields), family, mode, stage, outcome)
                continue
            members = list(outcome)
            key = *members, self._known_at(line, stage, members)
            if key not in drafts:
                drafts[key] = _Draft(self._elements.describe(members[0]), line, stage)
            drafts[key].outcomes.append(outcome)
            drafts[key].chances.append(self._chance(line, fields[-1]))
        for draft in drafts.values():
            self._add_discrete(draft, mode)

    def _indep_fields(self, record: Record, family: str) -> tuple[list[str], int | None]:
        """The fields up to the first number, and the stage if a period follows them."""
        line, fields = record
        length = 3
        if self._elements.is_bound(fields) and len(fields) > 4:
            has_period = len(fields) > 5 or fields[-2] in self._periods.stages
            is_named = fields[2] in self._elements.core.columns or not has_period
            length += len(fields) > 5 or is_named
        if len(fields) - length not in (1, 2):
            last = "a probability" if family == "DISCRETE" else "a second number"
            raise self._source.misshapen(
                record, f"a column or RHS, a row, a number, a period if you wish, and {last}"
            )
        if len(fields) - length == 1:
            return fields[:length], None
        return fields[:length], self._periods.stage(self._source, line, fields[-2])

    def _add_continuous(
        self, record: Record, family: str, mode: str, stage: int | None, outcome: dict[int, float]
    ) -> None:
        line, fields = record
        members, first = list(outcome), next(iter(outcome.values()))
        parameters = first, self._source.number(line, fields[-1])
        if math.isinf(first) or not FAMILIES[family].allows(*parameters):
            raise self._source.error(
                line,
                f"{family} cannot have the parameters {first:g} and {parameters[1]:g}; give "
                f"{FAMILIES[family].parameters}",
            )
        stage = self._random_at(line, stage, members)
        self._laws.append(Continuous(line, stage, mode, members, family, parameters))

    def _blocks(self, section: Section, _: str, mode: str) -> None:
        drafts: dict[Hashable, _Draft] = {}
        outcome: dict[int, float] | None = None
        for line, fields in section.records:
            if fields[0].upper() == "BL" and self._elements.has_code(fields):
                if len(fields) not in (3, 4):
                    raise self._source.misshapen(
                        (line, fields), "BL, the block's name, a period and a probability"
                    )
                stage = None
                if len(fields) == 4:
                    stage = self._periods.stage(self._source, line, fields[2])
                name = f"the block {shown(fields[1])}"
                draft = drafts.setdefault((fields[1], stage), _Draft(name, line, stage))
                outcome = {}
                draft.outcomes.append(outcome)
                draft.chances.append(self._chance(line, fields[-1]))
                continue
            if outcome is None:
                raise self._source.misshapen((line, fields), "a line BL first, to start a block")
            for element, value in self._elements.changes(line, fields):
                if outcome.setdefault(element, value) != value:
                    raise self._source.error(
                        line,
                        f"this outcome gives {self._elements.describe(element)} two values; "
                        "remove one",
                    )
        for draft in drafts.values():
            self._add_discrete(draft, mode)

    def _add_discrete(self, draft: _Draft, mode: str) -> None:
        chances = np.array(draft.chances) / self._total(draft.line, draft.name, draft.chances)
        members = list(dict.fromkeys(element for outcome in draft.outcomes for element in outcome))
        known_at = self._random_at if len(chances) > 1 else self._known_at
        stage = known_at(draft.line, draft.stage if len(chances) > 1 else None, members)
        self._laws.append(Discrete(draft.line, stage, mode, members, draft.outcomes, chances))

    def _known_at(self, line: int, stated: int | None, members: list[int]) -> int:
        """The stage of a law: the stated one, or else the first that uses one of its elements."""
        elements, periods = self._elements, self._periods
        first = min(members, key=lambda member: elements.all[member].stage, default=None)
        needed = len(periods) - 1 if first is None else elements.all[first].stage
        if first is not None and stated is not None and stated > needed:
            raise self._source.error(
                line,
                f"{elements.describe(first)} is needed in period {periods.name(needed)}, but "
                f"becomes known only in {periods.name(stated)}; correct the period here or in the "
                "time file",
            )
        return needed if stated is None else stated

    def _random_at(self, line: int, stated: int | None, members: list[int]) -> int:
        stage = self._known_at(line, stated, members)
        if not stage:
            raise self._source.error(
                line,
                f"this is random in the first period, {self._periods.name(0)}, but a tree has one "
                "root; move it to a later period",
            )
        return stage

    def _paths(self, section: Section, _: str, mode: str) -> None:
        elements, scenarios, started = self._elements, self._scenarios, False
        for line, fields in section.records:
            if len(fields[0]) == 2 and fields[0].upper() == "SC" and elements.has_code(fields):
                self._start_scenario(line, fields)
                started = True
                continue
            if not started:
                raise self._source.misshapen((line, fields), "a line SC first, to start a scenario")
            for element, value in elements.changes(line, fields):
                if mode != "REPLACE":
                    base = elements.all[element].base
                    value = base + value if mode == "ADD" else base * value
                    if math.isnan(value):
                        raise self._source.error(
                            line,
                            f"{mode} leaves {elements.describe(element)} undefined, since the "
                            f"core has {base:g}; use REPLACE",
                        )
                scenarios.set(element, value, line)

    def _start_scenario(self, line: int, fields: list[str]) -> None:
        source, known = self._source, self._scenarios.numbers
        # With two periods there is only one in which to branch.
        lacks_period = len(fields) == 4 and len(self._periods) == 2
        if len(fields) != 5 and not (lacks_period and number_or_nan(fields[3]) >= 0):
            raise source.misshapen(
                (line, fields), "SC, a name, the parent or ROOT, a probability and a period"
            )
        name, parent = fields[1:3]
        if name in known:
            raise source.error(line, f"there are two scenarios {shown(name)}; rename one")
        if parent not in known and parent.strip("'\"").upper() != "ROOT":
            raise source.unknown(line, "the file above", "scenario", parent, ["ROOT", *known])
        stage = 1 if lacks_period else self._periods.stage(source, line, fields[4])
        self._scenarios.add(name, known.get(parent, 0), stage, self._chance(line, fields[3]), line)

    def _chance(self, line: int, text: str) -> float:
        chance = self._source.number(line, text)
        if not 0 <= chance <= 1 + _MOST_ROUNDING:
            raise self._source.error(line, f"the probability is {chance:g}; give one from 0 to 1")
        return chance

    def _total(self, line: int, name: str, chances: list[float]) -> float:
        total = math.fsum(chances)
        if abs(total - 1) > _MOST_ROUNDING:
            raise self._source.error(
                line, f"the probabilities of {name} sum to {total:.9g}; they must sum to 1"
            )
        if abs(total - 1) > _QUIET_ROUNDING:
            self._rounded.append((line, name, total))
        return total

    def _refuse_second_laws(self) -> None:
        """A law that replaces a random element would undo the law before it."""
        taken = set(self._scenarios.listed_elements().tolist())
        for law in self._laws:
            for element in sorted(taken.intersection(law.elements))[: law.mode == "REPLACE"]:
                raise self._source.error(
                    law.line,
                    f"{self._elements.describe(element)} is already random elsewhere in this file; "
                    "remove one of the two, or put this in a section with ADD or MULTIPLY",
                )
            taken.update(law.elements)
