"""Steps in time of dP/dt = PQ(t), on one state space. `_fsp.transient` strings them together.

- `integrator` says what a step is, and takes a given one by either of the next two methods.
- `uniformisation` is exact, but needs constant rates, and its cost grows with the fastest of them.
- `esdirk` takes implicit steps, for stiff rates and for rates that change.
- `step_size` chooses the method and the length of each step.
- `rates_in_time` evaluates the rates that depend on the time, and refuses impossible ones.
"""
