"""Execute notebooks through papermill, each in a Jupyter kernel and a folder of its own.

No run touches the user's folders. It works in a copy of them, and if it reaches for a file that
was not copied, it is started again with that file. What it read tells when it must be repeated.

- `jobs` takes a run through these steps, and is the place to start.
- `notebook` reads a notebook, gives it parameters, and finds its results and errors afterwards.
- `originals` reads the user's files, and `mirror` lays out their copy and tells what a run did.
- `kernel` starts and ends a Jupyter kernel. In that process, `launch` logs the use of files.
- `workers` says how many runs this machine can take at once, and `cluster` sends them to Dask.
- `fingerprints` tells whether two runs had the same software.
"""
