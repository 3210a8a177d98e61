from ._findings_folder import (
    check_findings_folder as check_findings_folder,
    read_findings as read_findings,
    write_findings as write_findings,
)
from ._folder import check_folder as check_folder, write_result as write_result
from ._reader import read_result as read_result
from ._roles import (
    ReportOptions as ReportOptions,
    RoleNames as RoleNames,
    numeric_columns as numeric_columns,
)
