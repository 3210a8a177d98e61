from ._atomic import MOVING as MOVING, atomic_writer as atomic_writer
from ._atomic import move_together as move_together, write_together as write_together
from ._compiling import Kernel as Kernel, announcing_compilation as announcing_compilation
from ._compiling import inlined as inlined, kernel as kernel, part as part
from ._compiling import expanded as expanded, subroutine as subroutine
from ._display import Displayed as Displayed, View as View, as_text as as_text
from ._display import dust_note as dust_note, listed as listed, printable as printable
from ._launcher import INSTALL_MPI as INSTALL_MPI, launcher as launcher
from ._launcher import limit_library_threads as limit_library_threads, ranks_here as ranks_here
from ._launcher import usable_cores as usable_cores
from ._limits import COLUMNS as COLUMNS, FILE_BYTES as FILE_BYTES, NODES as NODES, PATHS as PATHS
from ._limits import REPLICATIONS as REPLICATIONS, ROWS as ROWS, SMPS_NUMBERS as SMPS_NUMBERS
from ._limits import GRAPH_NODES as GRAPH_NODES, OUTCOMES as OUTCOMES, STAGES as STAGES
from ._lists import check_either as check_either, check_last_axis as check_last_axis
from ._lists import check_lengths as check_lengths, check_names as check_names
from ._lists import check_weights as check_weights, finite_array as finite_array
from ._lists import rising_times as rising_times
from ._memory import MORE_RANKS as MORE_RANKS, blaming_ulimit as blaming_ulimit
from ._memory import require_memory as require_memory, shortage as shortage
from ._memory import total_and_free as total_and_free
from ._parameters import Amount as Amount, CostRate as CostRate, Count as Count, Matrix as Matrix
from ._parameters import Number as Number, ParameterError as ParameterError
from ._parameters import Parameters as Parameters, Positive as Positive, Rate as Rate, Seed as Seed
from ._parameters import Share as Share, Vector as Vector, fraction_between as fraction_between
from ._parameters import pop_kind as pop_kind, within as within
from ._quantiles import quantiles as quantiles
from ._user_code import ModelError as ModelError, is_ours as is_ours, load_named as load_named
from ._user_code import origin_of as origin_of, running as running
from ._wording import counted as counted, quoted as quoted, suggestion as suggestion
from ._wording import there_are as there_are
from ._limits import CUT_NUMBERS as CUT_NUMBERS
