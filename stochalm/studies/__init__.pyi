from ._bundled import (
    bundled_studies as bundled_studies,
    command_for as command_for,
    copy_study as copy_study,
)
from ._file import (
    OverrideError as OverrideError,
    SolveOptions as SolveOptions,
    risk_overrides as risk_overrides,
)
from ._input_files import input_files as input_files
from ._risk import risk_terms as risk_terms, with_terms as with_terms
from ._study import (
    OwnTree as OwnTree,
    Study as Study,
    read_study as read_study,
    without_tree as without_tree,
)
from ._trees import tree_or_recipe as tree_or_recipe, with_lower_case_keys as with_lower_case_keys
