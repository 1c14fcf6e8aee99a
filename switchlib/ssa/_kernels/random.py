"""Random numbers whose generator stays in the processor's registers.

The words come from SFC64, bit for bit NumPy's. Each function takes a `Stream`, and returns the next
one with its result. Waiting times come from the ziggurat method, and mostly cost one word.

References
----------
Marsaglia and Tsang (2000), Journal of Statistical Software 5 (8).
"""

import math
from typing import Any

import numpy as np

from switchlib._numerics.compiling import inline, uint64
from switchlib._numerics.constants import TINY
from switchlib._numerics.simd import usually

Stream = tuple[Any, Any, Any, Any]
#: The spacing of the uniform numbers.
ULP = math.ulp(0.5)


#: The right edges and the heights of 256 equal areas under exp(-x). The second edge, where the
#: tail begins, is the one for which they fill it exactly.
_edges = [7.69711747013104972 + 1, 7.69711747013104972]
_area = _edges[0] * math.exp(-_edges[1])
while len(_edges) < 256:
    _edges.append(-math.log(math.exp(-_edges[-1]) + _area / _edges[-1]))
_EDGES = np.array([*_edges, 0.0])
_HEIGHTS = np.exp(-_EDGES)


@inline
def load(stored: np.ndarray) -> Stream:
    return stored[0], stored[1], stored[2], stored[3]


@inline
def store(stored: np.ndarray, stream: Stream) -> None:
    stored[0], stored[1], stored[2], stored[3] = stream


@inline
def random_bits(stream: Stream) -> tuple[Any, Stream]:
    a, b, c, counter = stream
    out = a + b + counter
    rotated = (c << uint64(24)) | (c >> uint64(40))
    return out, (b ^ (b >> uint64(11)), c + (c << uint64(3)), rotated + out, counter + uint64(1))


@inline
def unit(bits: Any) -> float:
    return np.int64(bits >> uint64(11)) * ULP


@inline
def uniform(stream: Stream) -> tuple[float, Stream]:
    bits, stream = random_bits(stream)
    return unit(bits), stream


@inline
def _is_below_exp(y: float, x: float) -> bool:
    """Whether y < exp(x), for -1 < x ≤ 0. A call to the library would empty the registers.

    The series alternates, so each partial sum is within the next term, and the first mostly tells.
    """
    total, term, order = 1 + x, x * x / 2, 2.0
    while abs(y - total) < abs(term):
        order += 1
        total, term = total + term, term * x / order
    return y < total


@inline
def exponential(stream: Stream) -> tuple[float, Stream]:
    offset = TINY  # a wait of exactly 0, times an endless holding time, would give NaN
    while True:
        bits, stream = random_bits(stream)
        layer = bits & uint64(255)
        x = unit(bits) * _EDGES[layer]
        if usually(x < _EDGES[layer + uint64(1)]):  # 98% of draws
            return offset + x, stream
        if layer == 0:  # the tail is another exponential
            offset += _EDGES[1]
            continue
        share, stream = uniform(stream)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + uint64(1)]
        if _is_below_exp((low + share * (high - low)) / high, _EDGES[layer + uint64(1)] - x):
            return offset + x, stream
