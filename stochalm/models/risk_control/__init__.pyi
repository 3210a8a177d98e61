from ._forecast import DailyHistory as DailyHistory
from ._model import RiskControl as RiskControl
