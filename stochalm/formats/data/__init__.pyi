from ._history import read_history as read_history
from ._life_table import life_table_of as life_table_of, read_life_table as read_life_table
from ._members import members_of as members_of, read_members as read_members
