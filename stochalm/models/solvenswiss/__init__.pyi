from ._model import Solvenswiss as Solvenswiss
from ._simulation import SolvenswissSimulation as SolvenswissSimulation
