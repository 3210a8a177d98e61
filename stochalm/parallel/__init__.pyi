from ._mpi import launched_world as launched_world, loading_mpi as loading_mpi
from ._rank_group import ALONE as ALONE, RankGroup as RankGroup, Stopped as Stopped
from ._rank_group import number_of as number_of, ranks_of as ranks_of
