from ._model import UKPension as UKPension
