from ._cash_flows import SAME_TIME as SAME_TIME, CashFlows as CashFlows, YieldCurve as YieldCurve
from ._cash_flows import as_curve as as_curve
from ._life_table import Age as Age, DeathProbability as DeathProbability, LifeTable as LifeTable
from ._life_table import Makeham as Makeham, Sex as Sex
from ._members import COLUMNS as COLUMNS, OLDEST as OLDEST, RANGES as RANGES, SEXES as SEXES
from ._members import STATUSES as STATUSES, Members as Members, member_error as member_error
from ._members import require_column as require_column
from ._moved._bank import Bank as Bank
from ._moved._solvenswiss import Solvenswiss as Solvenswiss
from ._moved._swiss import SwissPlan as SwissPlan
from ._moved._uk_pension import UKPension as UKPension
from ._moved._ullig import ContinuousULLIG as ContinuousULLIG
from ._pension_plan import PensionPlan as PensionPlan
from ._plan import Plan as Plan, RetirementAge as RetirementAge, at_ages as at_ages
from ._plan import blaming_member as blaming_member, by_age as by_age, cohorts as cohorts
from ._plan import years_to_retirement as years_to_retirement
from ._population import STATES as STATES, Population as Population
