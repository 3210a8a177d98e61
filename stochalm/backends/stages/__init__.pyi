from ._answers import INFEASIBLE as INFEASIBLE, SOLVED as SOLVED, UNBOUNDED as UNBOUNDED
from ._answers import Answers as Answers, Unsolvable as Unsolvable
from ._pool import CutPool as CutPool, Cuts as Cuts
from ._problems import StageLP as StageLP, StageLPs as StageLPs
from ._solver import StageSolver as StageSolver, suits_compiled as suits_compiled
