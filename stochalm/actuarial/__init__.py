"""Actuarial tables and formulas. They need no Pyomo."""

import lazy_loader

__all__ = [
    "Bank", "CashFlows", "ContinuousULLIG", "LifeTable", "Members", "PensionPlan", "Solvenswiss",
    "SwissPlan", "UKPension", "YieldCurve",
]  # fmt: skip
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
