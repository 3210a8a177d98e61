from ._short_rate import ShortRate as ShortRate
from ._term_structure import TermStructure as TermStructure
from ._two_currency import TwoCurrency as TwoCurrency
