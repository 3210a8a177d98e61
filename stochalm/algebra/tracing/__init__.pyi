from ._block import BY_NAME as BY_NAME, CurveRequest as CurveRequest, members as members
from ._compile import compile_rule as compile_rule, node_weights as node_weights
from ._node import Node as Node, NodeReader as NodeReader, TreeData as TreeData
from ._node import reader_of as reader_of
from ._outside import Outside as Outside
from ._rule import Rule as Rule, add_note as add_note, node_term as node_term
from ._rule import pyomo_log_held as pyomo_log_held, real_node_term as real_node_term
from ._trace import Trace as Trace
from ._graph import Rows as Rows, RuleOnGraph as RuleOnGraph
