"""The parameters of a candidate, and their effect on `Q`, on poles and on the prices.

The free part gains the terms `X [z; u]` in its states' rates and its outputs, where `z` is its
output `y`. So `X` holds the coefficients of a left coprime factorisation: far fewer than the
entries of the matrices, yet they reach every model nearby, and two real poles become a pair with
no change of form. With very many outputs, `z` is the state instead. In both cases

    Q(X) = Q + left X (I - N X)^-1 right.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...._linalg.realization import Array, Realization
from ..terms.evaluation import RETUNING_PRICE, Evaluation
from ..terms.poles import WILDNESS_PRICE, PoleExcesses
from ..terms.stacks import squared_lengths, times


class Parameters:
    """The entries of `X`, flattened, around one evaluation."""

    def __init__(self, at: Evaluation) -> None:
        self.at, form, free = at, at.criterion.form, at.free
        self.kept, n, (m, p) = form.kept.order, free.order, free.shape
        self._z_is_y = n + p >= m
        # ``z = Z x + J u``.
        self.Z: Array = free.C if self._z_is_y else np.eye(n)
        self._J: Array = free.D if self._z_is_y else np.zeros((n, p))
        # Further columns of `X` are the change of the kept states' `C`.
        self._width, self._fed = len(self.Z) + p, self.kept * form.moves_kept_outputs
        self.shape = self.kept + n + m, self._width + self._fed
        self.outputs, self.inputs = at.outputs(), at.inputs(self.Z)
        self.inputs[:, : len(self.Z)] += self._J
        if self._fed:
            states = times(at.grid.kept_resolvent, at.model.B[None, : self.kept])
            self.inputs = np.concatenate([self.inputs, states], axis=1)
        self.left, self.right = at.through_loop(self.outputs, self.inputs)
        movable = np.ones(self.shape, dtype=bool)
        movable[: self.kept] = form.retuning > 0
        movable[: self.kept, : len(self.Z)] = False
        movable[:-m, self._width :] = False
        self.movable = movable.ravel()

    def moved(self, X: Array) -> Realization | None:
        """Return the candidate after a step, back on its constraints."""
        (A, B, C, D), X, q = self.at.model, X.reshape(self.shape), len(self.Z)
        n, AC = len(A), np.vstack([A, C])
        BD, z = np.vstack([B, D]) + X[:, q : self._width], np.hstack([self.Z, self._J])
        if self._z_is_y:
            z = np.linalg.solve(np.eye(q) - X[n:, :q], np.hstack([self.Z, BD[n:]]))
        AC[:, self.kept :] += X[:, :q] @ z[:, : n - self.kept]
        BD += X[:, :q] @ z[:, n - self.kept :]
        AC[n:, : self._fed] += X[n:, self._width :]
        model = Realization(AC[:n], BD[:n], AC[n:], BD[n:])
        return self.at.criterion.form.constrained(model)

    def effects(self) -> Array:
        """Return how much each parameter changes the terms, squared and relative to their size."""
        at, effects = self.at, np.zeros(self.shape)
        for gains in at.gains:
            if gains.term.is_limit:
                weights = gains.shares / max(gains.top, 1.0)
            else:
                weights = (
                    at.grid.weights if gains.term.p == 2 else gains.shares * at.grid.counts
                ) / at.top
            left, right = times(gains.L, self.left), times(self.right, gains.R)
            effects += (squared_lengths(left, 1).T * weights) @ squared_lengths(right, 2)
        return effects.ravel()

    def first_order(self, X: Array) -> Array:
        """Return ``left X right``."""
        X_right = np.tensordot(self.right, X.reshape(self.shape), (1, 1)).swapaxes(1, 2)
        return times(self.left, X_right)

    def gradient(self, pull: Array, nodes: slice = slice(None)) -> Array:
        """Return that of ``Re sum(trace(pull dQ))``."""
        pulled, left = times(self.right[nodes], pull[nodes]).swapaxes(1, 2), self.left[nodes]
        return (left.reshape(-1, self.shape[0]).T @ pulled.reshape(-1, self.shape[1])).real.ravel()

    def feedback(self) -> Array:
        """Return `N`."""
        at, n = self.at, self.at.free.order
        N = np.zeros((len(self.left), *self.shape[::-1]), dtype=complex)
        if self._z_is_y:
            N[:, : len(self.Z), self.kept :] = self.outputs[:, :, self.kept :]
        else:
            N[:, :n, self.kept : self.kept + n] = at.resolvent.between(self.Z, self.Z)
        if self._fed:
            N[:, self._width :, : self.kept] = at.grid.kept_resolvent
        if (M := at.grid.samples.M) is not None:
            N += times(self.right, times(M, self.outputs))
        return N

    @cached_property
    def node_speeds(self) -> Array:
        """How sliding nodes move: the characteristic polynomial gains a factor ``det(I - N X)``."""
        turns = self.feedback().imag.swapaxes(1, 2).reshape(len(self.left), -1)
        return turns / self.at.grid.phase_slopes[:, None]

    def _on_signals(self, rows: Array) -> Array:
        """Bring rows over the free states and `u` to rows over `z` and `u`."""
        x, u = np.split(rows, [self.at.free.order], axis=-1)
        return np.concatenate([x @ self.Z.T + u @ self._J.T, u], axis=-1)

    def constraint_rows(self) -> Array:
        criterion = self.at.criterion
        gradients = criterion.form.constraints.gradients(self.at.free)
        rows = np.zeros((len(gradients), *self.shape))
        rows[:, self.kept :, : self._width] = self._on_signals(gradients)
        if self._fed and criterion.form.retuning:
            # Other outputs may join in, while `B` alone retunes those that had the kept poles.
            C = criterion.form.kept.C / criterion.scales.gains[:, :1] ** 2
            held = np.zeros((self.kept, self.kept, *self.shape))
            held[..., -len(C) :, self._width :] = np.einsum("ia,bj->abij", C, np.eye(self.kept))
            rows = np.concatenate([rows, held.reshape(-1, *self.shape)])
        return rows.reshape(len(rows), self.movable.size)

    def pole_rows(self, poles: PoleExcesses) -> Array:
        if not len(poles.values):
            return np.zeros((0, self.movable.size))
        left, right = poles.vectors()
        right = np.hstack([self._on_signals(right[:, self.kept :]), right[:, : self._fed]])
        rows = (left * poles.slopes[:, None])[:, :, None] * right[:, None]
        return rows.real.reshape(len(rows), -1)

    def wildness_rows(self) -> list[tuple[float, float, Array]]:
        """Return the price, the value and the gradient of each excess that has a price."""
        at = self.at
        excesses: list[tuple[float, float, Array]] = []
        for poles in at.wild_poles:
            pairs = zip(poles.values, self.pole_rows(poles), strict=True)
            excesses += [(poles.price, value, row) for value, row in pairs]
        if at.gain_excess:
            values = np.where(at.gain_powers > 0, at.free_values, 1.0)
            slopes = at.gain_powers / at.gain_powers.sum() / values
            row = np.tensordot(
                self.outputs, times(slopes, self.inputs.swapaxes(1, 2)), ((0, 1), (0, 1))
            )
            row[: self.kept], row[:, self._width :] = 0, 0
            excesses.append((WILDNESS_PRICE, at.gain_excess, row.real.ravel()))
        if any(at.retuning):
            (B, C), rows = at.kept_changes, np.zeros((2, *self.shape))
            if at.retuning[0]:
                rows[0, : self.kept, len(self.Z) : self._width] = B / np.sum(B**2)
            if at.retuning[1]:
                rows[1, -len(C) :, self._width :] = (
                    C / at.criterion.scales.gains[:, :1] / np.sum(C**2)
                )
            excesses += [(RETUNING_PRICE, at.retuning[k], rows[k].ravel()) for k in (0, 1)]
        return excesses
