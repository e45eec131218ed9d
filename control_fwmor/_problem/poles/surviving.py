"""The modes of a cluster of poles that survive shaking, found from the entries themselves.

A mode behind a steep filter can make 1e-50 of the response and still be there: shaking changes its
input and output in the last digits. What rounding has left of a cancellation changes wholly. No
rotation mixes the states here, so each entry is accurate however small it is.

Every array holds the model and its shaken copies along the first axis.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._linalg.realization import EPS, TINY, Array, Realization
from .shaking import SHAKE

# The trapezoidal rule on the unit circle. It damps a pole four radii away by 6e-8.
_NODES = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
# The power of its projector that is used, which leaves 1e-115 of such a pole.
_POWER = 16
# A value that so many roundings can cancel is all rounding. Pure noise measures about `SHAKE`.
SURELY_ZERO = 5 * SHAKE
# The pivot is the largest entry that is at most this much less certain than the best.
_PIVOT_THRESHOLD = 10


class Projected:
    """Copies of a model, with the projectors on their `count` poles around `centre`.

    These poles must lie well within `radius`, and all others twice as far away.
    """

    def __init__(
        self, copies: Sequence[Realization], centre: complex, radius: float, count: int
    ) -> None:
        A, B, C, _ = map(np.array, zip(*copies, strict=True))
        A = A - (centre if centre.imag else centre.real) * np.eye(A.shape[1])
        # On wider circles more is left of the other poles, so the copies disagree on that.
        P = np.array([_projector(M, radius / (2.3 - k / 10)) for k, M in enumerate(A)])
        # Where the first product cancels, its rounding lies outside the range of the projector.
        self._A, self._B, self._C, self._P, self._count = A, P @ (P @ B), C, P, count

    def minimal(self, roundings: float, zeros: float = 0.0) -> tuple[Array, Array, Array]:
        """Return ``A - centre``, `B` and `C` of the modes that so many roundings cannot hide.

        Entries of the basis that `zeros` roundings can cancel are taken as zero. That uncovers a
        faint mode beside an exact cancellation, but can make one up where the errors are related.
        """
        A, B, C = _reachable(self._A, self._B, self._C, self._P, self._count, roundings, zeros)
        A, B, C = (M.swapaxes(1, 2) for M in (A, B, C))
        A, C, B = _reachable(A, C, B, np.eye(A.shape[1]), self._count, roundings, zeros)
        return A[0].T, B[0].T, C[0].T


def _projector(A: Array, radius: float) -> Array:
    """Integrate the resolvent around a circle; a step of refinement mends its small entries."""
    points, identity = radius * _NODES[:, None, None], np.eye(len(A))
    shifted = points * identity - A
    resolvents = np.linalg.inv(shifted)
    resolvents += resolvents @ (identity - shifted @ resolvents)
    P = np.mean(points * resolvents, axis=0)
    return np.linalg.matrix_power(P if np.iscomplexobj(A) else P.real, _POWER)


def _reachable(
    A: Array, B: Array, C: Array, P: Array, most: int, roundings: float, zeros: float
) -> tuple[Array, Array, Array]:
    """Restrict to the Krylov space of `B` within the range of `P`, by Gauss-Jordan elimination."""
    basis, candidates = B[:, :, :0], B
    states: list[int] = []
    while len(states) < most:
        certainty = _roundings_to_cancel(candidates)
        best = certainty.max(initial=0.0)
        if not best > roundings:
            break
        sizes = np.where(_PIVOT_THRESHOLD * certainty >= best, np.abs(candidates[0]), 0.0)
        state, column = np.unravel_index(sizes.argmax(), sizes.shape)
        vector = _with_zeros(candidates[:, :, [column]], zeros)
        vector = vector / vector[:, [state]]
        basis = _with_zeros(np.dstack([basis - vector * basis[:, [state]], vector]), zeros)
        states.append(int(state))
        candidates = np.dstack([np.delete(candidates, column, axis=2), P @ (A @ vector)])
        candidates -= basis @ candidates[:, states]
        candidates[:, states] = 0.0
    return (P @ (A @ basis))[:, states], B[:, states], C @ basis


def _roundings_to_cancel(copies: Array) -> Array:
    size, spread = np.abs(copies[0]), np.abs(copies - copies[0]).max(axis=0)
    return np.nan_to_num(SHAKE * size / (spread + SHAKE * EPS * size + TINY))


def _with_zeros(copies: Array, roundings: float) -> Array:
    return np.where(_roundings_to_cancel(copies) < roundings, 0.0, copies)
