from ._graph import PolicyGraph as PolicyGraph
from ._paths import DISCOUNT as DISCOUNT, Paths as Paths, located as located, sampled as sampled
from ._paths import closest as closest, tree_of_paths as tree_of_paths
from ._structure import Edge as Edge, Outcomes as Outcomes
from ._paths import ORIGIN as ORIGIN
from ._structure import is_one as is_one
from .lattice import arbitrage_warning as arbitrage_warning, from_paths as from_paths
from .lattice import generate as generate
from ._paths import fixed_data as fixed_data
