"""The ``switchlib`` command.

`cli` has the group, and the commands that only hand over to `book` and `sweep`. `fit` is the
command of that name, and `fit_table` its ``--all``. `shared` has their messages and options.
"""
