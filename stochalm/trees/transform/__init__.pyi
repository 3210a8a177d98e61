from ._clustering import cluster as cluster
from ._product import extend_leaves as extend_leaves, extended_shape as extended_shape
from ._product import mortality_tree as mortality_tree, tensor_product as tensor_product
from ._quantize import quantize as quantize
from ._reduce import reduce_scenarios as reduce_scenarios
from ._transport import costs_to_go as costs_to_go
