"""The cost as a sum of squares on an exact quadrature rule, for an output-normal model.

This form is slower than the modal one, but it keeps its digits where that loses
them: at tiny errors, at repeated poles and across many time scales. With
``A + A^T + C^T C = 0`` the states are orthonormal functions, and the step

    C + Z,    A - C^T Z - Z^T Z / 2

keeps that equation, so no step leaves the stable models. `B` and `D` are eliminated.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dgemqrt, dgeqrt, dpotrs, dtpqrt

from ..._linalg.dense.schur import eigenvalues, schur_form, solve_shifted
from ..._linalg.dense.slicot import controllability_factor, observability_factor
from ..._linalg.realization import EPS, Array, Realization
from ..objective import H2Objective
from ..plain import CONSTRAINT_SLACK
from ..tameness import PoleRange

# The damping ratio below which a pole is on the axis to working precision.
_LEAST_DAMPING_RATIO = 500 * EPS
# Relative to the energy: this ridge keeps what the weight cannot see at all at zero.
_LEAST_RIDGE = (5 * EPS) ** 2
# The error of a sample after a shifted solve, relative to the terms that it is summed from.
_SAMPLE_ROUNDING = 30 * EPS
# Columns in one block of Householder reflections.
_BLOCK = 32


def output_normal(model: Realization) -> tuple[Array, Array]:
    """Return an output-normal `A` and `C` with the model's poles, mirrored if unstable."""
    T, _, C, _ = schur_form(model)
    T = T.copy()
    least = _LEAST_DAMPING_RATIO / 10 * np.abs(eigenvalues(T))
    np.fill_diagonal(T, -np.maximum(np.abs(np.diagonal(T)), least))
    R = observability_factor(T, C)
    A, C = (la.solve_triangular(R, M.T, trans="T").T for M in (R @ T, C))
    # The equation fixes the upper triangle from the lower, which holds the small entries.
    lower, symmetric = np.tril(A, -1), C.T @ C
    return lower - lower.T - np.triu(symmetric, 1) - np.diag(np.diagonal(symmetric)) / 2, C


class OutputNormalFit:
    """The best model with a given output-normal `A` and `C`; see `ModalFit` for the attributes.

    Its size sums the squared Hankel singular values, so terms that cancel cost nothing.
    """

    def __init__(self, objective: H2Objective, A: Array, C: Array, ridge: float) -> None:
        problem = objective.problem
        self.objective, self.ridge, self.limits = objective, ridge, PoleRange.of(problem.poles)
        if not np.isfinite(A).all():
            raise np.linalg.LinAlgError("the step overflows")
        self.A, rotation = la.schur(A, check_finite=False)
        self.C, order, (outputs, inputs) = C @ rotation, len(A), problem.G.shape
        poles = eigenvalues(self.A)
        if not np.all(poles.real < -_LEAST_DAMPING_RATIO * np.abs(poles)):
            raise np.linalg.LinAlgError("a pole has reached the axis")
        # The tangents have every pole twice.
        self.samples = problem.sample(poles, poles)
        self.points = np.append(problem.matched_points, self.samples.points)
        dual = solve_shifted(self.A.T[::-1, ::-1], self.points, self.C.T[::-1])
        self.Y = dual[::-1].transpose(2, 1, 0)

        left, right = (np.tile(np.eye(n), (len(self.points), 1, 1)) for n in (outputs, inputs))
        design = self.products(self.Y, right)
        if len(objective.feedthroughs):
            design = np.vstack([design, objective.feedthroughs @ self.products(left, right)])
        self.target = self.rows(np.concatenate([problem.matched_values, self.samples.G]))

        self.spread = observability_factor(self.A, np.eye(order))
        penalty = np.eye(len(design))
        penalty[: order * inputs, : order * inputs] = np.kron(2 * self.spread, np.eye(inputs))
        root = np.sqrt(max(ridge, _LEAST_RIDGE * objective.energy))
        stacked = np.hstack([design, root * penalty.T]).T
        self._reflections = dgeqrt(min(_BLOCK, len(design)), stacked, overwrite_a=1)[:2]
        rotated = self.rotated(self.target[None])[: len(design), 0]
        solution = la.solve_triangular(self._reflections[0][: len(design)], rotated)
        gains, misfit = penalty @ solution, self.target - solution @ design
        self.misfit = np.append(misfit, -root * gains)
        self.B = solution[: order * inputs].reshape(order, inputs)
        self.D = (solution[order * inputs :] @ objective.feedthroughs).reshape(outputs, inputs)

        self.cost = float(misfit @ misfit)
        self.size = float(
            gains @ gains
            + np.sum((self.A / self.limits.fastest) ** 2)
            + 2 * self.limits.slowest * np.sum(self.spread**2)
        )
        if not np.isfinite(self.cost + self.size):
            raise np.linalg.LinAlgError("the cost overflows")
        held = problem.matched_values.size
        rounding = _SAMPLE_ROUNDING * np.linalg.norm(np.abs(solution) @ np.abs(design[:, held:]))
        self.noise = float(rounding * (rounding + np.sqrt(self.cost)))

    def realization(self) -> Realization:
        return Realization(self.A, self.B, self.C, self.D)

    def rows(self, values: Array) -> Array:
        """Turn values at the points into real numbers: the constraints first, then the cost."""
        held = len(self.objective.problem.matched_points)
        weighted = self.samples.weigh(values[held:]).transpose(1, 2, 0).ravel().view(float)
        return np.append(values[:held].real / np.sqrt(CONSTRAINT_SLACK), weighted)

    def products(self, left: Array, right: Array) -> Array:
        """Return the `rows` of ``left[:, i] right[j]`` for all i and j."""
        held, samples = len(self.objective.problem.matched_points), self.samples
        count = left.shape[2] * right.shape[1]
        scaled = samples.Wi * np.sqrt(samples.weights)[:, None, None]
        outer = np.ascontiguousarray((samples.Wo @ left[held:]).transpose(2, 1, 0))
        inner = np.ascontiguousarray((right[held:] @ scaled).transpose(1, 2, 0))
        weighted = (outer[:, None, :, None] * inner[:, None]).reshape(count, -1).view(float)
        if not held:
            return weighted
        constraints = np.einsum("kai,kjb->ijkab", left[:held], right[:held]).reshape(count, -1)
        return np.hstack([constraints.real / np.sqrt(CONSTRAINT_SLACK), weighted])

    def rotated(self, vectors: Array) -> Array:
        """Return vectors as columns, in coordinates whose first span the linear parameters."""
        columns = np.zeros((len(self._reflections[0]), len(vectors)), order="F")
        columns[: vectors.shape[1]] = vectors.T
        return dgemqrt(*self._reflections, columns, trans="T", overwrite_c=1)[0]


class OutputNormalStep:
    """Gauss-Newton steps for a `OutputNormalFit`, measured by how much they change the states."""

    def __init__(self, fit: OutputNormalFit) -> None:
        self.fit = fit
        A, B, C, _ = fit.realization()
        outputs, order = C.shape
        self._units = la.solve_triangular(controllability_factor(A, np.eye(order)), np.eye(order))
        X = self._units @ solve_shifted(A, fit.points, B).transpose(2, 0, 1)
        tangents = fit.products(np.eye(outputs) - fit.Y @ C.T, X)
        linear = len(fit.misfit) - len(fit.target)
        jacobian = fit.rotated(tangents)[linear:]
        self.gradient = -jacobian.T @ fit.rotated(fit.misfit[None])[linear:, 0]
        held = fit.objective.problem.matched_values.size
        side = np.linalg.norm(tangents[:, held:] @ fit.target[held:])
        self.residual = float(np.linalg.norm(self.gradient) / (side or 1.0))
        if fit.ridge:
            self.gradient += fit.ridge * (self._size_slope() @ self._units.T).ravel()
        top = dgeqrt(min(_BLOCK, *jacobian.shape), jacobian)[0][: len(tangents)]
        self._triangle = np.zeros((len(tangents), len(tangents)))
        self._triangle[: len(top)] = np.triu(top)

    def solve(self, damping: float) -> tuple[Array, float]:
        """Return a damped step, and the fall of the cost that it predicts."""
        size = len(self.gradient)
        R = dtpqrt(size, min(_BLOCK, size), self._triangle, np.sqrt(damping) * np.eye(size))[0]
        step = -dpotrs(R, self.gradient)[0]
        return step, float(damping * step @ step - self.gradient @ step)

    def take(self, step: Array, ridge: float) -> OutputNormalFit:
        A, C = self.fit.A, self.fit.C
        Z = step.reshape(C.shape) @ self._units
        return OutputNormalFit(self.fit.objective, A - (C + Z / 2).T @ Z, C + Z, ridge)

    def _size_slope(self) -> Array:
        """Return half the derivative of the size in `Z`."""
        fit = self.fit
        driven = np.hstack([2 * fit.B, np.sqrt(2 * fit.limits.slowest) * np.eye(len(fit.A))])
        L = controllability_factor(fit.A, driven)
        return -fit.C @ (fit.spread.T @ fit.spread @ L @ L.T + fit.A / fit.limits.fastest**2)
