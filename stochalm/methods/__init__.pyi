from ._audit import EXACT as EXACT, TOLERANCE as TOLERANCE, Audit as Audit, audit as audit
from ._checkpoint import Checkpoint as Checkpoint, Snapshot as Snapshot
from ._diagnosis import (
    CLEAR_DESCENT as CLEAR_DESCENT,
    GAP as GAP,
    Verdict as Verdict,
    diagnose as diagnose,
    directions as directions,
    elastic as elastic,
    first_crossed as first_crossed,
)
from ._direct import choose as choose, solve_repeatedly as solve_repeatedly
from ._driver import DEFAULT_GAPS as DEFAULT_GAPS, require_method as require_method, solve as solve
from ._outcome import (
    SIGNALLED as SIGNALLED,
    Checked as Checked,
    Progress as Progress,
    Run as Run,
    Status as Status,
)
from ._ranks import collected_answer as collected_answer
from ._rays import proves_infeasible as proves_infeasible, proves_unbounded as proves_unbounded
from ._refinement import final_relaxation as final_relaxation
