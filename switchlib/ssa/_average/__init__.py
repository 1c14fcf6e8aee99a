"""From exact paths to a stationary law. A *chain* is a path that is followed for that purpose.

The files are in the order of the work.

1. `reachability` finds starts that lie far apart, and states that can never be left. It does so
   with the guided walks of `walk`.
2. `groups` holds the chains, in independent groups whose spread measures the error.
3. `burn_in` runs them until they pass its diagnostics. It asks `integer_span` which states the
   reactions that have fired can join.
4. `histograms` runs them on, and records where they spend their time.
5. `tally` adds up those records, and makes a `Distribution` with its errors.
"""
