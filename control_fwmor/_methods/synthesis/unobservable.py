"""The modes near or beyond the axis that given outputs do not show."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.realization import EPS, SCATTER, Array
from .partition import lengths

# Among rows or columns of length one, a singular value or a residual below this is rounding.
RANK_ROUNDING = 1e-12


class Subspace(NamedTuple):
    """An invariant subspace, ``A V = V T``, with `T` in real Schur form."""

    V: Array
    T: Array


def typical_rate(A: Array) -> float:
    """Return the median length of the rows of a balanced matrix, a unit of frequency."""
    rows = np.linalg.norm(A, axis=1)
    rows = rows[rows > RANK_ROUNDING * rows.max(initial=0.0)]
    return float(np.median(rows)) if len(rows) else 1.0


def unobservable_modes(A: Array, C: Array, decay: float = 0.0) -> Subspace:
    """Find the modes with ``C V = 0`` that decay no faster than `decay`, for balanced states.

    They are deflated one by one, by Hautus' test. A pole that passes it on the axis is put there
    exactly, so `T` has exact integrators and oscillators, repeated ones too.
    """
    n, rate = len(A), typical_rate(A)
    V, T, rest = np.zeros((n, 0)), np.zeros((0, 0)), np.eye(n)
    C = C / lengths(C, 1)[:, None]
    for pole in _candidates(A, rate, decay):
        # Rows of one length keep fast states from hiding what the slow ones show.
        rows = np.maximum(np.linalg.norm(A, axis=1), SCATTER * rate) + abs(pole)
        while rest.shape[1]:
            pencil = (A @ rest - pole * rest) / rows[:, None]
            if V.size:
                found = np.linalg.qr(V / rows[:, None])[0]
                pencil -= found @ (found.T @ pencil)
            hautus = np.vstack([pencil, C @ rest])
            if np.linalg.svd(hautus, compute_uv=False)[-1] > RANK_ROUNDING:
                break
            W, block = _real_mode(rest @ np.linalg.svd(hautus)[2][-1].conj(), pole)
            coupling = np.linalg.lstsq(V, A @ W - W @ block, rcond=None)[0]
            coupling[np.abs(coupling) < RANK_ROUNDING * rate] = 0.0
            V, T = np.hstack([V, W]), la.block_diag(T, block)
            T[: len(coupling), len(coupling) :] = coupling
            rest = np.linalg.qr(V, mode="complete")[0][:, len(T) :]
    return Subspace(V, T)


def _candidates(A: Array, rate: float, decay: float) -> Iterator[complex]:
    """Yield the points to test: on the axis first, and the centres of scattered poles too."""
    poles = np.linalg.eigvals(A)
    radius = SCATTER * (rate + np.abs(poles))
    near = np.abs(poles[:, None] - poles) < radius
    points = np.append(poles @ near / near.sum(axis=0), poles)
    points = points[points.imag >= 0]
    on_axis = points[np.abs(points.real) < np.sqrt(EPS) * (rate + np.abs(points))].imag
    on_axis = on_axis[on_axis > np.sqrt(EPS) * rate]
    off_axis = points[(points.real > -decay) & (points.real != 0)]
    for point in dict.fromkeys([0.0, *(1j * on_axis), *off_axis]):
        yield point if point.imag else point.real


def _real_mode(vector: Array, pole: complex) -> tuple[Array, Array]:
    if not pole.imag:
        return vector[:, None], np.array([[pole]])
    block = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    return np.column_stack([vector.real, vector.imag]), block
