from ._contenders import contenders as contenders
from ._machine import hardware as hardware, versions as versions
from ._memory import usable_mb as usable_mb
from ._problems import problems_of as problems_of
from ._profile import write_profile as write_profile
from ._records import Benchmark as Benchmark, Contender as Contender, Settings as Settings
from ._schedule import (
    Task as Task,
    enrolled as enrolled,
    perform as perform,
    tasks_left as tasks_left,
)
from ._store import (
    CSV as CSV,
    JSON as JSON,
    PROFILE as PROFILE,
    claimed as claimed,
    continued as continued,
    json_text as json_text,
    save as save,
)
from ._table import report as report, standing as standing
from ._verdicts import all_is_well as all_is_well, judge as judge
from ._warm_up import _stock as _stock
