from ._bundles import cutting_stage as cutting_stage
from ._method import solve_by_hedging as solve_by_hedging
