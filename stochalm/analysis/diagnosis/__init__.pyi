from ._diagnose import diagnose as diagnose, gist as gist
