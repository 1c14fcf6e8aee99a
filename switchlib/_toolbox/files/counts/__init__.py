"""Molecule counts of single cells, from the tables in which they were saved.

Start with `read`, which has the two readers. They work through `selection`, which opens a table
and chooses its cells in these steps:

- `frames` makes a DataFrame, or a table with a row for each gene, look like any other table.
- `names` finds the columns that were asked for, and those that are named like conditions.
- `conditions` chooses and groups the cells by their labels.
- `entries` turns the text of a column into counts.
"""
