"""Users' files.

- `model_file` reads a model from YAML, and `sbml` translates to and from SBML.
- `counts` finds the counts of single cells in a `table`.
- `text` turns any of these files into text.
- `lock` keeps other commands off the results that one is writing.
"""
