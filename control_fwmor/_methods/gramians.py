"""Enns' frequency-weighted balancing, by the square-root method."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from .._linalg.dense.schur import solve_shifted, solve_sylvester, triangular_factor
from .._linalg.dense.slicot import controllability_factor
from .._linalg.realization import EPS, Array, Realization, product, static_gain

# Singular values this far below the largest are the rounding of the decomposition.
_SVD_ROUNDING = 45 * EPS
# The two factors and their product each round a few times.
_PRODUCT_ROUNDINGS = 10
# A value this far above rounding has two digits, so its state surely affects the response.
_CLEARLY = 100
# Columns for each state that are gathered before a factor is made triangular again.
_COLUMNS_PER_STATE, _FEWEST_NODES = 4, 100


def enns_factors(G: Realization, Wi: Realization, Wo: Realization) -> tuple[Array, Array]:
    """Return `L` and `R`, where ``L L^T`` and ``R R^T`` are Enns' Gramians."""
    return _factor(G, Wi), _factor(G.transposed(), Wo.transposed())[::-1]


def _factor(G: Realization, W: Realization) -> Array:
    """Return a factor of the block of `G` in the Gramian of ``G W``."""
    return controllability_factor(*product(G, W)[:2])[: G.order]


def sampled_factors(
    G: Realization, points: Array, weights: Array, Wi: Array, Wo: Array
) -> tuple[Array, Array]:
    """Return `enns_factors` by quadrature."""
    roots = np.sqrt(weights)[:, None, None]
    R = _sampled_factor(G.transposed(), points, (Wo * roots).swapaxes(1, 2))[::-1]
    return _sampled_factor(G, points, Wi * roots), R


def _sampled_factor(G: Realization, points: Array, weights: Array) -> Array:
    if not G.order:
        return G.A
    T, factor = np.ascontiguousarray(G.A), np.zeros((0, G.order))
    batch = max(_FEWEST_NODES, _COLUMNS_PER_STATE * G.order // weights.shape[2])
    for start in range(0, len(points), batch):
        part = slice(start, start + batch)
        states = solve_shifted(T, points[part], G.B).transpose(2, 1, 0)
        rows = (weights[part].swapaxes(1, 2) @ states).reshape(-1, G.order)
        factor = triangular_factor(np.vstack([factor, rows.real, rows.imag]))
    return factor.T


class Balancing:
    """The weighted balanced realization of `G`, from which any order can be cut.

    With ``P = L L^T`` and ``Q = R R^T`` the weighted Gramians, the singular values of ``R^T L``
    are the weighted Hankel singular values. Without the `factors` `L` and `R`, there is no weight.

    Attributes
    ----------
    values : ndarray
        The Hankel singular values, largest first.
    rank, clear_rank : int
        How many of them stand above rounding, and how many clearly so.
    """

    def __init__(self, G: Realization, factors: tuple[Array, Array] | None = None) -> None:
        L, R = factors or enns_factors(G, *(static_gain(np.eye(n)) for n in G.shape[::-1]))
        self._G, self._L, self._R = G, L, R
        self._U, self.values, self._Vt = _svd(R.T @ L)
        self.values = self.values[: G.order]
        rounding = EPS * np.linalg.norm(R, axis=1) @ np.linalg.norm(L, axis=1)
        floor = max(_PRODUCT_ROUNDINGS * rounding, _SVD_ROUNDING * self.values.max(initial=0.0))
        self.rank = int(np.sum(self.values > floor))
        self.clear_rank = int(np.sum(self.values > _CLEARLY * floor))

    def reduce(self, order: int, point: float = np.inf) -> Realization:
        """Keep `order` states, and the gain at `point`: infinity truncates, zero matches DC.

        Residualising at a finite point is truncating ``(point I - A)^-1`` in place of `A`.
        """
        order = min(order, self.rank)
        scale = self.values[:order] ** -0.5
        left = (self._R @ self._U[:, :order] * scale).T
        right = self._L @ self._Vt[:order].T * scale
        A, B, C, D = self._G
        if np.isinf(point):
            # left @ right misses the identity by eps * values[0] / values[order].
            return self._G.projected(np.linalg.solve(left @ right, left), right)
        columns = np.hstack([right, A @ right, B])
        solved = solve_sylvester(A, -point * np.eye(columns.shape[1]), columns)
        M, MA, MB = np.hsplit(solved, [order, 2 * order])
        Mr = left @ M
        Ar, Br = np.hsplit(np.linalg.solve(Mr, left @ np.hstack([MA, MB])), [order])
        Cr = C @ M @ np.linalg.solve(Mr, left @ right)
        return Realization(Ar, Br, Cr, D + C @ MB - C @ M @ Br)


def _svd(M: Array) -> tuple[Array, Array, Array]:
    try:
        return np.linalg.svd(M, full_matrices=False)
    except np.linalg.LinAlgError:
        return la.svd(M, full_matrices=False, lapack_driver="gesvd")
