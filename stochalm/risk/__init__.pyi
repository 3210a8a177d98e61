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
    NestedMeasure as NestedMeasure,
    WorstCase as WorstCase,
    values_of as values_of,
)
from ._reformulation import Reformulation as Reformulation
from ._terms import Terms as Terms, terms_of as terms_of
from ._utility import Utility as Utility
