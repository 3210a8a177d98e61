"""Results as people and other programs read them."""

import lazy_loader

__all__ = [
    "plot_allocation", "plot_convergence", "plot_fan", "plot_findings", "plot_prices",
    "plot_quintiles", "plot_shortfall", "plot_tree", "plot_wealth", "write_report",
]  # fmt: skip
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
