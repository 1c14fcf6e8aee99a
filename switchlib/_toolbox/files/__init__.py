"""The files that users bring, and those that are written for them.

- `text` turns any file into text, however it was encoded or compressed.
- `model_file` reads a model from YAML, and `sbml` translates to and from SBML.
- `table` finds the rows and columns in a text file or a workbook, and `counts` finds the counts of
  single cells in such a table.
- `lock` keeps other commands off the results that one is writing.
"""
