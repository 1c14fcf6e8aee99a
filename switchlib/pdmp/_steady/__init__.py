"""A stationary law that is a single point: the stable fixed point at which all the paths end.

Such a point is solved for, to rounding, however stiff the flow is. No time average could do that.
Read from the top down:

- `steady_state` decides whether every start and every environment lead to one point.
- `flow` follows one environment from one start, until it is close to a root of the drift.
- `newton` linearises the flow, for Newton's step to that root and for its stability.

`switchlib.lna` finds the noise about the point from the same linearisation.
"""
