"""Weighted inner products of rank-one pole terms, as matrices of real parameters.

A parameter ``z = x + iy`` moves the model by ``Re(z t(s))``, where `t` is its tangent.
Arrays have a row for each mode and a column for each of its tangents. Their *parts* list
`x` and `y` of each entry in turn; the `y` of a real mode is no parameter.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._linalg.realization import Array
from ..modes import outer
from ..objective import H2Objective


class Terms(NamedTuple):
    """The functions ``S^T T / (s + shift)``, with ``U = T Psi(shift)^T``.

    The weight acts on `T` alone. With matrix weights on both sides `S` is one, and `T`
    the flattened residue.
    """

    S: Array
    T: Array
    U: Array
    shifts: Array

    @classmethod
    def of(cls, objective: H2Objective, C: Array, B: Array, shifts: Array, psi: Array) -> Terms:
        """Collect the terms ``C[k, j]^T B[k, j] / (s + shifts[k])``."""
        if objective.problem.has_matrix_output_weight:
            C, B = np.ones((*C.shape[:2], 1)), outer(C, B)
        return cls(C, B, objective.times(B, psi.swapaxes(1, 2)), shifts)

    def leading(self, count: int) -> Terms:
        """Keep the first terms of each mode."""
        return Terms(self.S[:, :count], self.T[:, :count], self.U[:, :count], self.shifts)


def products(rows: Terms, columns: Terms) -> Array:
    """Return half the products of the conjugated rows, and of the rows, with conjugated columns.

    The shape is (2, row modes, their terms, column modes, their terms).
    """
    (count, kinds, plain), (others, other_kinds, width) = rows.S.shape, columns.T.shape
    left = np.concatenate([rows.S, rows.U, rows.T], axis=2).reshape(-1, plain + 2 * width)
    left = np.concatenate([left.conj(), left])
    right = np.concatenate([columns.S, columns.T, columns.U], axis=2).conj()
    right = right.reshape(-1, plain + 2 * width).T
    values = left[:, plain:] @ right[plain:]
    values *= left[:, :plain] @ right[:plain]
    values = values.reshape(2, count, kinds, others * other_kinds)
    values *= (0.5 * kernel(rows.shifts, columns.shifts)).repeat(other_kinds, axis=2)[:, :, None]
    return values.reshape(2, count, kinds, others, other_kinds)


def kernel(rows: Array, columns: Array) -> Array:
    """Return the reciprocal sums of shifts that go with the two halves of `products`."""
    return np.reciprocal(np.array([rows.conj(), rows])[:, :, None] + columns.conj())


def real_products(both: Array) -> Array:
    """Turn `products` into the Gram matrix of all parts."""
    _, count, kinds, others, other_kinds = both.shape
    mirrored, plain = both.reshape(2, count * kinds, others * other_kinds)
    gram = np.empty((len(plain), 2, plain.shape[1]), dtype=complex)
    np.add(plain, mirrored, out=gram[:, 0])
    np.subtract(plain, mirrored, out=gram[:, 1])
    gram[:, 1] *= 1j
    return gram.view(float).reshape(2 * len(plain), 2 * plain.shape[1])


def real_rows(values: Array) -> Array:
    """Turn linear forms in the complex parameters, along the last axis, into forms in all parts."""
    count, kinds, forms = values.shape
    rows = np.empty((count, kinds, 2, forms))
    rows[:, :, 0] = values.real
    np.negative(values.imag, out=rows[:, :, 1])
    return rows.reshape(2 * count * kinds, forms)


def parameters(is_pair: Array, kinds: int, first: int = 0, last: int | None = None) -> Array:
    """Locate among the parts the parameters of some terms: mode by mode, `x` before `y`."""
    return _parameters(is_pair.tobytes(), kinds, first, last)


@lru_cache(maxsize=256)
def _parameters(is_pair: bytes, kinds: int, first: int, last: int | None) -> Array:
    exists = np.ones((len(is_pair), 2), dtype=bool)
    exists[:, 1] = np.frombuffer(is_pair, dtype=bool)
    places = np.arange(2 * len(is_pair) * kinds).reshape(-1, kinds, 2)
    return places[:, first:last].swapaxes(1, 2)[exists].ravel()


def complex_from(values: Array, places: Array, shape: tuple[int, int]) -> Array:
    """Return the complex array whose parts at `places` have these values."""
    result = np.zeros(shape, dtype=complex)
    result.ravel().view(float)[places] = values
    return result
