from ._catalogue import (
    BUILT_IN as BUILT_IN,
    built_in as built_in,
    installed as installed,
    is_built_in_valuation as is_built_in_valuation,
)
from ._from_file import (
    Entry as Entry,
    FromEntry as FromEntry,
    FromFile as FromFile,
    with_files_read as with_files_read,
)
from ._interface import (
    Chart as Chart,
    Roles as Roles,
    TreeModel as TreeModel,
    Valuation as Valuation,
    as_tree_model as as_tree_model,
    has_summary as has_summary,
)
from ._path_study import (
    PathStudy as PathStudy,
    Scenarios as Scenarios,
    Years as Years,
    drawn_paths as drawn_paths,
    fan_chart as fan_chart,
    percent_label as percent_label,
    simulated_rivals as simulated_rivals,
    split_notes as split_notes,
)
from ._prepared import (
    PreparedProgram as PreparedProgram,
    in_years as in_years,
    with_years as with_years,
    years_at as years_at,
)
from ._tables import (
    allocation_now as allocation_now,
    entries_of as entries_of,
    expected_by_quintile as expected_by_quintile,
    expected_by_stage as expected_by_stage,
    expected_columns as expected_columns,
    expected_weights as expected_weights,
    limit_prices as limit_prices,
    percentages as percentages,
    scalar as scalar,
    total_of as total_of,
    years_of as years_of,
)
from ._user_code import check_answer as check_answer, checked as checked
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
