from ._model import DutchPension as DutchPension
