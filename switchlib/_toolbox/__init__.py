"""What takes the method to other models and data. No figure of the paper imports it.

- `files` reads and writes model files, SBML, tables and counts.
- `fitting` estimates a model's parameters from counts.
- `execution` runs notebooks through papermill, for a `sweep` and for the build of the `book`.
- `commands` is the ``switchlib`` command.
"""
