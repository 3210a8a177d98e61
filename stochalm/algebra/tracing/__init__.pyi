from ._block import members as members
from ._compile import compile_rule as compile_rule, node_weights as node_weights
from ._curve import CurveRequest as CurveRequest, read_curve as read_curve
from ._formula import Coefficient as Coefficient, apply as apply, plus as plus, times as times
from ._node import Node as Node, TreeData as TreeData
from ._outside import Outside as Outside
from ._polynomial import Nonlinear as Nonlinear, Scope as Scope
from ._rule import (
    Rule as Rule,
    add_note as add_note,
    node_term as node_term,
    pyomo_log_held as pyomo_log_held,
    real_node_term as real_node_term,
)
from ._trace import Trace as Trace
