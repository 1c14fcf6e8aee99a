"""Molecule counts of single cells, from the files in which they were saved.

`_read` has the verbs. They open a table, which `_frames` may turn round or take from a DataFrame.
Then `_names` finds its columns, `_conditions` chooses and groups its cells, and `_entries` reads
their counts.
"""
