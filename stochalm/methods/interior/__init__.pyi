from ._kernels import advance as advance
from ._layout import objection_to_tree_method as objection_to_tree_method
from ._method import solve_along_tree as solve_along_tree
