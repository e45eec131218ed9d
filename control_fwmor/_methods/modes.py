"""Real models written by poles and residues."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.realization import Array, Realization

# The decay rate given to a shift on the axis, relative to the largest: clear of rounding.
_LEAST_DECAY = 1e-12


class Modes(NamedTuple):
    """The model ``Re sum_k c_k b_k^T / (s + shift_k)``, one row of `B` and `C` a mode.

    "Re" averages a term with its conjugate, so a complex mode stands for a pair
    of poles. A real mode has real `B` and `C`.
    """

    shifts: Array
    B: Array
    C: Array

    @property
    def is_pair(self) -> Array:
        return self.shifts.imag != 0

    @property
    def order(self) -> int:
        return order_of(self.shifts)

    def residues(self) -> Array:
        """Return ``c_k b_k^T``, each flattened into a row."""
        return outer(self.C, self.B)

    def real_rows(self, rows: Array) -> Array:
        """Turn a complex row for each mode into a real row for each state."""
        both = np.stack([rows.real, rows.imag], axis=1)
        return both[np.column_stack([np.ones_like(self.is_pair), self.is_pair])]

    def state_matrix(self) -> Array:
        """Return the block-diagonal `A` that goes with `real_rows`; it is in Schur form."""
        sizes = 1 + self.is_pair
        A = np.diag(np.repeat(-self.shifts.real, sizes))
        first = (np.cumsum(sizes) - 2)[self.is_pair]
        A[first, first + 1] = self.shifts.imag[self.is_pair]
        A[first + 1, first] = -self.shifts.imag[self.is_pair]
        return A

    def realization(self, D: Array) -> Realization:
        """Return the real modal form, with equal norms in `B` and `C` for each mode."""
        inflow, outflow = np.linalg.norm(self.B, axis=1), np.linalg.norm(self.C, axis=1)
        alive = (inflow > 0) & (outflow > 0)
        scale = np.sqrt(np.where(alive, outflow, 1) / np.where(alive, inflow, 1))[:, None]
        B, C = self.real_rows(self.B * scale), self.real_rows(self.C.conj() / scale).T
        return Realization(self.state_matrix(), B, C, D)


def order_of(shifts: Array) -> int:
    return len(shifts) + int(np.count_nonzero(shifts.imag))


def outer(left: Array, right: Array) -> Array:
    """Return the flattened outer products along the last axes."""
    size = left.shape[-1] * right.shape[-1]
    return (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], size)


def squared_norms(rows: Array) -> Array:
    return (rows * rows.conj()).real.sum(axis=1)


def modes_of(model: Realization) -> Modes:
    """Diagonalise a model. Near a repeated pole the residues are huge and inexact."""
    poles, vectors = np.linalg.eig(model.A)
    poles, vectors = poles.astype(complex), vectors.astype(complex)
    try:
        B = np.linalg.solve(vectors, model.B)
    except np.linalg.LinAlgError:
        B = np.linalg.pinv(vectors) @ model.B
    C = (model.C @ vectors).T
    real, upper = poles.imag == 0, poles.imag <= 0
    B[real] = B[real].real
    C[~real] *= 2
    return Modes(-poles[upper], B[upper], C[upper])


def mirrored(shifts: Array) -> Array:
    """Move shifts into the open right half plane."""
    floor = _LEAST_DECAY * (np.abs(shifts).max(initial=0.0) or 1.0)
    decay = np.where(shifts.real == 0, floor, np.abs(shifts.real))
    return decay + 1j * shifts.imag
