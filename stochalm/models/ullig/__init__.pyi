from ._benefits import Benefit as Benefit
from ._continuous import ContinuousULLIG as ContinuousULLIG
from ._model import ULLIG as ULLIG
from ._simulation import ContinuousULLIGSimulation as ContinuousULLIGSimulation
