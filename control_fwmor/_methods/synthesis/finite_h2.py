"""The feedthroughs of a controller that leave a continuous loop a finite H2 norm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.realization import Array, Realization
from .partition import Partition, lengths
from .unobservable import RANK_ROUNDING


class Feedthroughs(NamedTuple):
    """The gains ``gain + sum_k t_k free[k]``, for any real `t`; `free` is orthonormal."""

    gain: Array
    free: Array


def finite_h2_feedthroughs(plant: Realization, nmeas: int, ncon: int) -> Feedthroughs | None:
    """Solve ``D11 + D12 Dk (I - D22 Dk)^-1 D21 = 0``; None if the H2 norm is always infinite.

    If `D22` is not zero and both `D12` and `D21` lack rank, the solutions form a curved set.
    Then the larger of two flat parts of it is returned.
    """
    P = Partition.of(plant, nmeas, ncon)
    Q = cancelling_gain(P)
    if Q is None:
        return None
    # Where this solution needs an infinite Dk, a generic one does not, unless all do.
    directions = _unseen(P.D12, P.D21)
    generic = np.tensordot(np.cos(1 + np.arange(len(directions))), directions, 1)
    for candidate in (Q, Q + generic / (np.linalg.norm(P.D22) or 1.0)):
        factor = np.eye(ncon) + candidate @ P.D22
        if np.abs(np.linalg.eigvals(factor)).min() > np.sqrt(RANK_ROUNDING):
            break
    else:
        return None
    if P.D22.any():
        L, R = P.D12 @ factor, (np.eye(nmeas) + P.D22 @ candidate) @ P.D21
        directions = max(_unseen(L, np.eye(nmeas)), _unseen(np.eye(ncon), R), key=len)
    return Feedthroughs(np.linalg.solve(factor, candidate), directions)


def cancelling_gain(P: Partition) -> Array | None:
    """Return a `Q` with ``D11 + D12 Q D21 = 0``, if there is one."""
    if not P.D11.any():
        return np.zeros(P.D22.T.shape)
    (L, errors, controls), (R, noises, sensors) = _normalised(P.D12), _normalised(P.D21.T)
    target = P.D11 / errors[:, None] / noises
    left, right = np.linalg.pinv(L, RANK_ROUNDING), np.linalg.pinv(R, RANK_ROUNDING).T
    Q = -left @ target @ right
    is_reached = np.outer(L.any(axis=1), R.any(axis=1))
    residual = np.abs(target + L @ Q @ R.T).max()
    if np.abs(P.D11[~is_reached]).max(initial=0.0) > RANK_ROUNDING * np.abs(P.D11).max():
        return None
    is_solved = residual <= RANK_ROUNDING * np.abs(Q).sum()
    return Q / controls[:, None] / sensors if is_solved else None


def _normalised(M: Array) -> tuple[Array, Array, Array]:
    """Divide the units out of the columns and then the rows; return both kinds too."""
    columns = lengths(M, 0)
    rows = lengths(M / columns, 1)
    rows = np.where(rows > RANK_ROUNDING, rows, 1.0)
    return M / columns / rows[:, None], rows, columns


def _unseen(L: Array, R: Array) -> Array:
    """Return an orthonormal basis of the matrices `X` with ``L X R = 0``."""
    seen = []
    for M in (L, R.T):
        scaled, _, columns = _normalised(M)
        seen.append(la.orth(scaled.T, RANK_ROUNDING) * columns[:, None])
    product = np.kron(*seen)
    basis = np.linalg.qr(product, mode="complete")[0][:, product.shape[1] :]
    return basis.T.reshape(-1, L.shape[1], len(R))
