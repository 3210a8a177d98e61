from ._model import PensionSurplus as PensionSurplus
