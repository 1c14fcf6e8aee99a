"""``switchlib sweep``: run a notebook for many sets of values, into a folder that can be resumed.

`run` has the command's two steps, and is the place to start. The first step plans:

- `grid` expands --vary and --set into the values of each run, and `rows` reads those of --table.
- `plan` checks each set of values, and gives it a seed and a job.

The second executes the runs that the folder lacks:

- `store` keeps the folder, with a subfolder for each run.
- `summaries` keeps results.csv and index.html in step with the runs. `contents` says what is in
  them, with `charts` for the page.
"""
