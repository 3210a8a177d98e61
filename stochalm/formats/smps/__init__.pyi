from ._files import ROLES as ROLES, open_files as open_files, role_of as role_of
from ._reader import SmpsProblem as SmpsProblem, read_smps as read_smps
