"""Pieces of rules that asset-liability models share: trading, limits and shortfall costs."""

import lazy_loader

__all__ = [
    "Limit", "Shortfall", "ShortfallCost", "add_concave", "add_convex", "add_limits",
    "add_shortfall", "add_trading", "add_trading_costs", "check_limits", "quadratic_form",
]  # fmt: skip
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
