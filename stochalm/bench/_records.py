"""What is asked of a run and what is kept of it. These fields are the format of ``bench.json``."""

from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

FORMAT, VERSION = "stochalm bench", 1

Status = Literal[
    "optimal", "converged", "infeasible", "unbounded", "limit", "failed",
    "timeout", "memory", "crashed", "refused", "unreadable",
]  # fmt: skip
SOLVED = ("optimal", "converged")  # only the first is a proof


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Contender(NamedTuple):
    """One way to solve."""

    method: str
    solver: str | None
    ranks: int

    @property
    def name(self) -> str:
        """As tables show it: ``ef/piqp``, ``ph x2``."""
        name = self.method if self.solver is None else f"{self.method}/{self.solver}"
        return name if self.ranks == 1 else f"{name} x{self.ranks}"


class Settings(_Record):
    """What all runs of a benchmark share."""

    time_limit: float
    memory_limit_mb: int
    gap: float | None = None
    branching: list[int] | None = None
    seed: int | None = None
    sample: int | None = None
    set: dict[str, str] = {}  # Values are TOML text, since JSON has no infinity and no dates.


class Problem(_Record):
    """An input. Its sizes are known once a run has built it."""

    name: str
    paths: list[str]
    sha256: str
    sense: Literal["min", "max"] | None = None
    stages: int | None = None
    nodes: int | None = None
    scenarios: int | None = None
    rows: int | None = None
    columns: int | None = None
    outcomes: int | None = None  # of a policy graph
    disagreements: list[str] = []


class Run(_Record):
    """One solve in a process of its own. What is not known is None."""

    problem: str
    method: str
    solver: str | None
    ranks: int
    repeat: int
    status: Status
    credited: bool = False
    fallback: bool = False
    disagrees: bool = False
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    interval_low: float | None = None  # these two only where the objective is a sample's mean
    interval_high: float | None = None
    check: Literal["passed", "failed"] | None = None
    primal_residual: float | None = None
    integer_residual: float | None = None
    objective_residual: float | None = None
    dual_residual: float | None = None
    complementarity: float | None = None
    tree_seconds: float | None = None
    build_seconds: float | None = None
    solve_seconds: float | None = None
    iterations: int | None = None
    baseline_memory_mb: float | None = None
    peak_memory_mb: float | None = None
    used_method: str | None = None
    used_solver: str | None = None
    used_ranks: int | None = None
    started: str | None = None
    notes: list[str] = []

    @property
    def contender(self) -> Contender:
        """What was asked for."""
        return Contender(self.method, self.solver, self.ranks)


class Benchmark(_Record):
    """The runs of one machine under one set of limits."""

    format: str = FORMAT
    version: int = VERSION
    versions: dict[str, str | None]
    hardware: dict[str, Any]
    settings: Settings
    problems: list[Problem] = []
    runs: list[Run] = []

    def runs_of(self, problem: Problem) -> list[Run]:
        """The runs on one problem."""
        return [run for run in self.runs if run.problem == problem.name]


class Job(_Record):
    """What a worker process is given."""

    paths: list[str]
    contender: Contender
    settings: Settings
    supervisor: int  # its process id


# Seconds beyond the time limit after which a process is ended, since solvers see theirs late.
_GRACE = 3.0
_UNTIMED_SECONDS = 900.0


def seconds_allowed(phase: str, settings: Settings) -> float:
    """How long a phase of a run may take. Building and solving each have the time limit."""
    if phase in ("building", "solving"):
        return 1.1 * settings.time_limit + _GRACE
    return _UNTIMED_SECONDS
