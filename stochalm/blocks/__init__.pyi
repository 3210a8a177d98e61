from ._convex import add_concave as add_concave, add_convex as add_convex
from ._limits import Limit as Limit, add_limits as add_limits, check_limits as check_limits
from ._limits import holds_at as holds_at
from ._quadratic import quadratic_form as quadratic_form
from ._shortfall import Shortfall as Shortfall, ShortfallCost as ShortfallCost
from ._shortfall import add_shortfall as add_shortfall
from ._trading import add_trading as add_trading, add_trading_costs as add_trading_costs
