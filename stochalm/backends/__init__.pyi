from ._answer import Answer as Answer
from ._highs import solve as solve
from ._isolation import is_wanted as is_wanted, stoppable as stoppable
