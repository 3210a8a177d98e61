from ._catalogue import BUILT_IN as BUILT_IN, built_in as built_in
from ._prepared import PreparedProgram as PreparedProgram
from ._tables import (
    entries as entries,
    expected_by_quintile as expected_by_quintile,
    expected_by_stage as expected_by_stage,
    limit_prices as limit_prices,
    percentages as percentages,
    scalar as scalar,
    years as years,
)
from ._years import in_years as in_years, with_years as with_years, years_at as years_at
from .dfa import DFA as DFA
from .gjensidige import (
    Gjensidige as Gjensidige,
    GjensidigeSAA as GjensidigeSAA,
    GjensidigeTAA as GjensidigeTAA,
)
from .individual import Individual as Individual
from .innoalm import InnoALM as InnoALM
from .risk_control import RiskControl as RiskControl
from .russell_yasuda import (
    RussellYasuda as RussellYasuda,
    RussellYasudaCompany as RussellYasudaCompany,
)
from .swiss import SwissBuckets as SwissBuckets, SwissFund as SwissFund
from .ullig import ULLIG as ULLIG, Benefit as Benefit
