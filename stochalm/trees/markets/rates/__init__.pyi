from ._short_rate import ShortRate as ShortRate
from ._term_structure import TermStructure as TermStructure
from ._two_currency import TwoCurrency as TwoCurrency
from ._yield_curve import YieldCurve as YieldCurve, as_curve as as_curve
from ._yield_curve import one_plus_rate as one_plus_rate
