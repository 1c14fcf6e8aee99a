"""Which changes of state some jumps can add up to, if each may be taken forwards or backwards."""

import numpy as np

#: A vector of whole numbers, as its entries that are not zero, by index.
_Sparse = dict[int, int]


class IntegerSpan:
    """The integer lattice that some jumps span, kept in echelon form by Euclid's algorithm.

    Examples
    --------
    >>> pairs = IntegerSpan(np.array([[2, 0], [-2, 1]]))
    >>> np.array([4, 3]) in pairs, np.array([1, 0]) in pairs
    (True, False)
    """

    def __init__(self, jumps: np.ndarray) -> None:
        self._rows: dict[int, _Sparse] = {}  # by their *pivot*, the index of their first entry
        for jump in jumps:
            rest = self._reduce(_sparse(jump))
            while rest:
                # If a row has this pivot already, what is left has the smaller entry there. So it
                # takes that row's place, and the row is reduced in its turn.
                pivot = min(rest)
                displaced = self._rows.get(pivot, {})
                self._rows[pivot] = rest
                rest = self._reduce(displaced)

    @property
    def has_gaps(self) -> bool:
        """Whether the jumps may skip whole points between those that they reach, as pairs do."""
        return any(abs(row[pivot]) > 1 for pivot, row in self._rows.items())

    def __contains__(self, jump: np.ndarray) -> bool:
        return not self._reduce(_sparse(jump))

    def _reduce(self, jump: _Sparse) -> _Sparse:
        """Subtract rows until nothing is left, or the first entry cannot be removed."""
        while jump:
            pivot = min(jump)
            if pivot not in self._rows:
                break
            row = self._rows[pivot]
            times = jump[pivot] // row[pivot]
            for index, entry in row.items():
                jump[index] = jump.get(index, 0) - times * entry
            jump = {index: entry for index, entry in jump.items() if entry}
            if pivot in jump:
                break
        return jump


def _sparse(jump: np.ndarray) -> _Sparse:
    return {int(index): int(jump[index]) for index in np.flatnonzero(jump)}
