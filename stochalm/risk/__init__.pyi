from ._constraints import (
    Chance as Chance,
    Constraint as Constraint,
    Expectation as Expectation,
    IntegratedChance as IntegratedChance,
)
from ._measures import (
    CVaR as CVaR,
    Measure as Measure,
    NestedCVaR as NestedCVaR,
    WorstCase as WorstCase,
)
from ._tables import terms_of as terms_of
from ._terms import Terms as Terms
from ._utility import Utility as Utility
