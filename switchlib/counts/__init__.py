"""Molecule counts of single cells, from the files in which they were saved.

`_read` has the verbs. They open a table, which `_frames` may turn round or take from a DataFrame.
Then `_names` finds its columns, `_conditions` chooses and groups its cells, and `_entries` reads
their counts.
"""

from switchlib.counts._names import NameOrPosition
from switchlib.counts._read import read_counts

__all__ = ["NameOrPosition", "read_counts"]
