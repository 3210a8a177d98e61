from ._model import RiskControl as RiskControl
