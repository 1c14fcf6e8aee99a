"""The numbers that several modules must agree on."""

import math

#: Counts pass through floats, which hold whole numbers exactly up to about here.
MAX_COUNT = 1e15
#: A count that was computed is whole if it is this close to a whole number.
WHOLE = 1e-6
#: A result below this share of the terms that made it may be nothing but their rounding.
ROUNDING = 1e-12
#: A count or a time that a short formula gave may be off by this share of itself.
RESOLUTION = 1e-13
#: A share that is within the last two digits of a float.
LAST_DIGITS = 1e-14
#: Halving a range this often takes it past the last digit.
MAX_BISECTIONS = 60
#: An eigenvalue or a singular value below this share of the largest one is zero.
RANK_TOLERANCE = 1e-11
#: Stands in for zero as a divisor, or in a logarithm.
TINY = 1e-300
#: Stands in for infinity, and can be squared without overflow.
HUGE = 1e100
#: Stands in for a concentration of zero, at which A/(A + B) or x ln x would be undefined, and for
#: the time zero, at which a Weibull hazard or sin(t)/t would be.
ALMOST_ZERO = 1 / HUGE
#: Anything below this stems from that stand-in, even through a square root.
TRACE = math.sqrt(ALMOST_ZERO)
#: A rate or a time below this can be multiplied by a few counts, and summed, without overflow.
MAX_SAFE = 1e250
#: A Gaussian underflows this many standard deviations from its mean, which is 38.
UNDERFLOW_SIGMAS = math.floor(math.sqrt(-2 * math.log(math.ulp(0.0))))
#: Multiples of the golden ratio fill the unit interval evenly, out of step with any period.
GOLDEN = (5**0.5 - 1) / 2
#: The usual control of an adaptive step: aim a little short, and change by a bounded factor.
SAFETY = 0.9
MIN_FACTOR = 0.2
MAX_FACTOR = 5.0
#: A kernel returns after about this many operations, a tenth of a second, to let Ctrl-C through.
OPERATIONS_PER_CALL = 2e8
#: What is derived from a model is kept for this many of them, which covers a sweep over models.
CACHED_MODELS = 128
