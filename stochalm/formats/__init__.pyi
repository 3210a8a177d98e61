from ._moved._studies import Study as Study, read_study as read_study
from .data import read_life_table as read_life_table, read_members as read_members
from .results import read_findings as read_findings, read_result as read_result
from .smps import read_smps as read_smps
from .smps.export import write_mps as write_mps, write_smps as write_smps
from .sof import read_sof as read_sof, write_sof as write_sof
from .trees import Recipe as Recipe, read_recipe as read_recipe, read_tree as read_tree
from .trees import read_graph as read_graph, write_tree as write_tree
