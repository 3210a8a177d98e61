from . import markets as markets
from ._assets import (
    assets_of as assets_of,
    check_assets as check_assets,
    stage_times as stage_times,
    with_lower_case_keys as with_lower_case_keys,
)
from ._columns import (
    Columns as Columns,
    Path as Path,
    flattened as flattened,
    is_number as is_number,
    is_whole as is_whole,
    nested as nested,
    path_name as path_name,
    present as present,
)
from ._dates import (
    MONTHS as MONTHS,
    are_usual_steps as are_usual_steps,
    is_date as is_date,
    is_day_number as is_day_number,
    read_dates as read_dates,
)
from ._part import TreePart as TreePart, own_ranges as own_ranges
from ._scenarios import (
    checked_order as checked_order,
    column_weights as column_weights,
    coordinates as coordinates,
    fan as fan,
    is_count as is_count,
    possible_leaves as possible_leaves,
    scenario_nodes as scenario_nodes,
    standardizing_weights as standardizing_weights,
)
from ._shape import (
    NodeError as NodeError,
    check_size as check_size,
    ranges as ranges,
    tree_bytes as tree_bytes,
)
from ._source import (
    MISSING as MISSING,
    Source as Source,
    cell_name as cell_name,
    folded as folded,
    is_summary as is_summary,
)
from ._times import (
    require_years as require_years,
    start_of as start_of,
    years_since_start as years_since_start,
)
from ._tree import (
    Tree as Tree,
    as_tree as as_tree,
    collected_top as collected_top,
    columns_of as columns_of,
    part_of as part_of,
    require_whole as require_whole,
    tree_of_columns as tree_of_columns,
    whole_positions as whole_positions,
    whole_tree as whole_tree,
    with_times_reviewed as with_times_reviewed,
)
from .check import (
    find_arbitrage as find_arbitrage,
    moment_errors as moment_errors,
    nested_distance as nested_distance,
)
from .generation import (
    Children as Children,
    Method as Method,
    MomentMatching as MomentMatching,
    Sampling as Sampling,
    generate as generate,
    simulate as simulate,
)
from .transform import (
    extend_leaves as extend_leaves,
    mortality_tree as mortality_tree,
    quantize as quantize,
    reduce_scenarios as reduce_scenarios,
    tensor_product as tensor_product,
)
