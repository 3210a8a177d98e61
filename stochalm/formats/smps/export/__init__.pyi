from ._names import file_stem as file_stem
from ._writer import mps_paths as mps_paths, smps_paths as smps_paths, write_mps as write_mps
from ._writer import write_smps as write_smps
