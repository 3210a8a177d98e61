from ._backend import Answer as Answer, Backend as Backend, Limits as Limits
from ._isolation import Isolated as Isolated
from ._piqp import solve_quadratic as solve_quadratic
from ._table import BACK_ENDS as BACK_ENDS, backend_named as backend_named
from ._highs import quiet_highs as quiet_highs, write_model as write_model
from . import simplex as simplex
