"""Files: tables, recipes, studies, SMPS and saved results."""

import lazy_loader

__all__ = [
    "Recipe", "Study", "read_findings", "read_life_table", "read_members", "read_recipe",
    "read_result", "read_smps", "read_study", "read_tree", "write_mps", "write_smps", "write_tree",
    "read_sof", "write_sof", "read_graph",
]  # fmt: skip
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
