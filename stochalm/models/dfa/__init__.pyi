from ._model import DFA as DFA
from ._simulation import DFACapital as DFACapital
