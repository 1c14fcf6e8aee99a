"""Paths of the PDMP.

`switchlib.lna` uses them too, and adds coordinates such as a covariance. So the equations come from
a `Theory`: any function that writes them down for a model.

A path follows the flow dφ/dt = v_σ(φ) by Runge–Kutta steps. The rate λ of leaving the environment
is integrated with it, as one more coordinate, and the environment switches when ∫ λ dt reaches an
exponential variate. The method is explicit, so its cost grows with the fastest rate in the model.

The kernel, which numba compiles, is best read in this order:

- `switches` finds when the next switch comes, and which one it is.
- `kernel` is the loop: take a step, record the outputs, and switch if it is time.
- `runge_kutta` takes one step, controls its error, and interpolates within it.
- `state` names the arrays that they work on, and the `Layout` of the vector field's output.
- `sliding` holds a path on the threshold of a step function. Most models never need it.

Around it, in Python:

- `equations` writes a theory's equations down, and compiles them into the vector field.
- `integrator` runs the kernel along one path, and words its errors.
- `ensemble` holds the sixteen paths of a stationary solver, and chooses their starts.
"""
