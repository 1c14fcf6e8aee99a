"""``switchlib init`` and ``switchlib build``: copy the book, run its notebooks, and make its pages.

- `sources` says which files make up a book, and where a build puts its own. Start there.
- `results` executes the notebooks that have changed, and keeps their results in a cache.
- `build` has the two commands, and runs Jupyter Book, which loads `switchlib._sphinx`.
- `links` turns on the pages' links to a repository and to Binder.
- `written` lists what a build wrote, so that it deletes nothing else.
- `shipped` knows the files that came with switchlib.
"""
