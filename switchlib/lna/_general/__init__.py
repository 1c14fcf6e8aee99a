"""The theory beyond the paper's formula: any number of species and environments.

Each method here makes a `Cloud` of weighted Gaussians, whose average is the stationary law.

- `along_paths` is the place to start. It follows a mean and a covariance along simulated paths of
  the PDMP, and turns any cloud into a law.
- `lyapunov` needs no paths where the flow ends at one fixed point.
- `conditioned` also lets the noise act on the switching, which the paper's theory does not. Its
  equations need the averages of the rates, which come from `moment_closure`.
"""
