from ._reader import is_sof as is_sof, read_sof as read_sof
from ._results import Validated as Validated, validated as validated
from ._writer import write_sof as write_sof
