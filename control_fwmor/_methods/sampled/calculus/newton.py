"""Damped Newton steps on the merit, along the constraints."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ...._linalg.realization import EPS, Array
from ..terms.evaluation import Evaluation
from .derivatives import Derivatives
from .parameters import Parameters


class Newton:
    """The second-order model of the merit, in parameters scaled by their `effects` on the terms.

    Unless it `is_exact`, it has the Gauss-Newton Hessian only, which is as good far from a minimum.
    A step lists the parameters, and then the own variables of the `Derivatives`.

    Attributes
    ----------
    residual : float
        The largest entry of the gradient: a cosine between `T` and the effect of a parameter.
        At a peak, whose barrier is stiff, it is the root of what the last `step` promised.
    """

    def __init__(self, at: Evaluation, effects: Array | None = None, is_exact: bool = True) -> None:
        self.at, self._parameters = at, Parameters(at)
        self.effects = self._parameters.effects() if effects is None else effects
        self._derivatives = derivatives = Derivatives(self._parameters)
        self._movable = np.flatnonzero(self._parameters.movable & (self.effects > 0))
        self._units = self.effects[self._movable] ** -0.5
        self._held = np.zeros((0, len(self._movable)))
        if len(rows := self._scaled(self._parameters.constraint_rows())):
            rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
            _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
            self._held = directions[sizes > rows.shape[1] * EPS]
        self._count, gradient = len(self._movable), self._scaled(derivatives.gradient)
        self.gradient = np.append(gradient, derivatives.own_gradient)
        self.residual = float(np.abs(gradient).max(initial=0.0))
        convex = self._scaled(self._scaled(derivatives.hessian).T)
        if len(self._held):
            convex += self._held.T @ self._held
        self.hessians = [convex]
        if is_exact and not at.grid.slides:
            self.hessians.insert(0, convex + self._scaled(self._scaled(derivatives.remainder).T))

    def step(self, damping: float) -> tuple[Array, float]:
        """Return the damped step, and what it should gain.

        It is Newton's if the damping makes the Hessian positive, and else the Gauss-Newton step.
        """
        if not self._count:
            self._hessian = self.hessians[0]
            return -self.gradient, self.promise(-self.gradient)
        for hessian in self.hessians:
            self._hessian, damped = hessian, hessian.copy()
            damped.flat[:: len(damped) + 1] += damping
            self._factor, failed = dpotrf(damped.T, overwrite_a=1, clean=0)
            if not failed:
                step = self._solved(self.gradient[: self._count], self.gradient[self._count :])
                promise = self.promise(step)
                if not self.at.criterion.is_smooth:
                    self.residual = float(np.sqrt(max(promise, 0.0)))
                return step, promise
        raise np.linalg.LinAlgError("rounding has made the Hessian indefinite")

    def promise(self, step: Array) -> float:
        x, own = step[: self._count], step[self._count :]
        return float(-step @ self.gradient - (x @ self._hessian @ x + own @ own) / 2)

    def correction(self, step: Array, trial: Evaluation) -> Array:
        """Return what to add to a step, to follow a curved valley whose wall it has climbed."""
        on_x, on_own = self._derivatives.overshoot(trial, *self._change(step))
        return self._solved(self._scaled(on_x), on_own)

    def length(self, step: Array) -> float:
        return float(np.linalg.norm(step[: self._count]))

    def moved(self, step: Array) -> Evaluation | None:
        at, (x, own) = self.at, self._change(step)
        if (model := self._parameters.moved(x)) is None:
            return None
        changes = self._derivatives.scale_changes(x, own).items()
        moved = {scalings.term.gains: scalings.moved(change) for scalings, change in changes}
        scales = [moved.get(gains, gains.scales) for gains in at.gains]
        return Evaluation(at.grid, model, at.stage, scales, at.watched)

    def _solved(self, on_x: Array, on_own: Array) -> Array:
        return -np.append(dpotrs(self._factor, on_x)[0] if self._count else on_x, on_own)

    def _scaled(self, rows: Array) -> Array:
        """Bring gradients to the scaled parameters, along the constraints."""
        rows = rows[..., self._movable] * self._units
        return rows - rows @ self._held.T @ self._held if len(self._held) else rows

    def _change(self, step: Array) -> tuple[Array, Array]:
        x = np.zeros(self._parameters.movable.size)
        x[self._movable] = step[: self._count] * self._units
        return x, step[self._count :]
