"""Every limit on the size of an input. docs/limits.md lists them.

A limit lies far above what users bring, so that passing it is most likely a slip. The environment
variable ``STOCHALM_MAX_<NAME>`` moves it, for the command and the library alike.
"""

import os
from dataclasses import dataclass

from stochalm.base._wording import quoted
from stochalm.errors import InputError


@dataclass(frozen=True)
class Limit:
    """The most of something, counted in ``unit``."""

    name: str
    default: int
    unit: str

    @property
    def variable(self) -> str:
        """The environment variable that replaces the default."""
        return f"STOCHALM_MAX_{self.name}"

    @property
    def most(self) -> int:
        """The limit now in force."""
        typed = os.environ.get(self.variable, "").strip()
        try:
            most = float(typed or self.default)
        except ValueError:
            most = 0.0
        if most < 1 or not most.is_integer():
            raise InputError(
                f"the environment variable {self.variable} is {quoted(typed)}; give a whole "
                f"number of {self.unit}, such as {2 * self.default} or 1e10"
            )
        return int(most)

    def check(self, count: int, subject: str, remedy: str = "make it smaller") -> None:
        """Refuse a count past the limit. ``subject`` leads up to it: "a.csv: the table has"."""
        if count > self.most:
            shown = f"{count:,}" if count < 10**18 else "more than 10^18"
            raise InputError(
                f"{subject} {shown} {self.unit}, past the limit of {self.most:,}; {remedy}, or "
                f"set the environment variable {self.variable} higher"
            )


FILE_BYTES = Limit("FILE_BYTES", 4_000_000_000, "bytes")  # on disk, and unpacked
ROWS = Limit("ROWS", 50_000_000, "rows")
COLUMNS = Limit("COLUMNS", 20_000, "columns")
NODES = Limit("NODES", 30_000_000, "nodes")
STAGES = Limit("STAGES", 50_000, "stages")
GRAPH_NODES = Limit("GRAPH_NODES", 100_000, "nodes")
OUTCOMES = Limit("OUTCOMES", 10_000_000, "outcomes")  # of a policy graph
CUT_NUMBERS = Limit("CUT_NUMBERS", 1_000_000_000, "numbers")  # on each thread of sddp
SMPS_NUMBERS = Limit("SMPS_NUMBERS", 500_000_000, "numbers")
PATHS = Limit("PATHS", 10_000_000, "paths")
REPLICATIONS = Limit("REPLICATIONS", 10_000, "replications")
MEMORY = Limit("MEMORY_BYTES", 32_000_000_000, "bytes")  # if not set, _memory.py asks the system
