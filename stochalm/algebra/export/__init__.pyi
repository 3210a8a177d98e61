from ._as_rule import CompiledRule as CompiledRule
from ._model import mpisppy_arguments as mpisppy_arguments, whole_model as whole_model
