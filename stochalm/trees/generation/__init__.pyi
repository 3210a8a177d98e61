from ._generate import (
    checked_periods as checked_periods,
    generate as generate,
    simulate as simulate,
)
from ._grower import Grower as Grower, node_data as node_data
from ._method import Children as Children, Method as Method
from ._moment_matching import MomentMatching as MomentMatching
from ._sampling import Sampling as Sampling, Scheme as Scheme
