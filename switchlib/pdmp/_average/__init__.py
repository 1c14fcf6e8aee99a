"""The stationary law of any model, as a time average along paths of the PDMP.

It is the last resort, where there is neither a closed form nor a single fixed point. It also serves
the theories of `switchlib.lna`, which add coordinates to the paths. Read from the top down:

- `time_average` chooses how long to run, takes the samples, and tests that they are of one law.
- `burn_in` first runs the paths until they have forgotten their starts.
- `diagnostics` finds, from the rates, any slow process that the burn-in has been too short to see.
"""
