from ._continuous import ContinuousULLIG as ContinuousULLIG
from ._model import ULLIG as ULLIG
from ._simulation import ContinuousULLIGSimulation as ContinuousULLIGSimulation
from ._tree import Benefit as Benefit
