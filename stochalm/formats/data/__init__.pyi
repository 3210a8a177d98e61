from ._history import read_history as read_history
from ._life_table import read_life_table as read_life_table
from ._members import read_members as read_members, with_named_tables as with_named_tables
