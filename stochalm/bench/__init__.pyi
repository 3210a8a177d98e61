from ._machine import hardware as hardware, usable_mb as usable_mb, versions as versions
from ._problems import has_graph as has_graph, problems_of as problems_of
from ._profile import write_profile as write_profile
from ._records import Benchmark as Benchmark, Contender as Contender, Settings as Settings
from ._schedule import Task as Task, contenders as contenders, enrolled as enrolled
from ._schedule import perform as perform, tasks_left as tasks_left
from ._stopwatch import stock_rule as stock_rule
from ._store import CSV as CSV, JSON as JSON, PROFILE as PROFILE, claimed as claimed
from ._store import continued as continued, json_text as json_text, save as save
from ._table import report as report, standing as standing
from ._verdicts import all_is_well as all_is_well, judge as judge
