"""Notebook execution and the book's build.

The ``switchlib`` command is the interface; the Python names in this folder are private.
"""

__all__: list[str] = []
