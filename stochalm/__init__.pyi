from . import actuarial as actuarial, analysis as analysis, blocks as blocks, formats as formats
from . import methods as methods, models as models, policies as policies, report as report
from . import graphs as graphs, risk as risk, trees as trees
from .errors import InputError as InputError, NoSolutionError as NoSolutionError
from .errors import RuleError as RuleError, StageError as StageError, StochalmError as StochalmError
from .findings import Findings as Findings
from .formats import read_result as read_result, read_smps as read_smps, read_tree as read_tree
from .formats import read_graph as read_graph, read_sof as read_sof, write_tree as write_tree
from .graphs import PolicyGraph as PolicyGraph
from .program import Node as Node, Program as Program, Progress as Progress
from .policy import Policy as Policy, PolicyResult as PolicyResult
from .program import read_policy as read_policy
from .result import Result as Result, SampledResult as SampledResult
from .trees import Tree as Tree

__version__: str
