"""The weighted H2 cost of a model in pole-residue form, in closed form.

For given shifts and output directions the cost is quadratic in the input directions
and in `D`; `ModalFit` eliminates those (variable projection). That is the side of the
weight, whose uneven gains would otherwise bend the valleys that a descent must follow.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from ..._linalg.dense.schur import triangular_factor
from ..._linalg.realization import Array, Realization
from ..modes import Modes, order_of, outer, squared_norms
from ..objective import H2Objective
from ..plain import CONSTRAINT_SLACK
from ..tameness import PoleRange
from ..tangents import error_moments, rounding_error
from .pole_terms import Terms, complex_from, parameters, products, real_products, real_rows

# Shifts and output directions.
Start = tuple[Array, Array]


def lower_solve(L: Array, rhs: Array, transposed: bool = False) -> Array:
    """Solve with ``kron(L, I)``, where `I` is as large as `rhs` needs."""
    if rhs.size == 0:
        return rhs
    rows = rhs.reshape(len(L), -1)
    return dtrsm(1.0, L, rows.T, side=1, lower=1, trans_a=not transposed).T.reshape(rhs.shape)


class ModalFit:
    """The best model with given shifts and output directions.

    It minimises ``cost + ridge * size``, where `size` is that of `tameness`.

    Attributes
    ----------
    cost : float
        The squared weighted error.
    noise : float
        An estimate of the rounding error in `cost`.
    factor : ndarray
        The Cholesky factor of the linear parameters' Gram matrix; that of one input,
        where the objective is separable.

    Raises
    ------
    LinAlgError
        If the modes are dependent to working precision.
    """

    def __init__(
        self, objective: H2Objective, limits: PoleRange, shifts: Array, C: Array, ridge: float
    ) -> None:
        self.objective, self.limits, self.ridge = objective, limits, ridge
        count, inputs = len(shifts), objective.inputs
        self.is_pair = shifts.imag != 0
        self.order = order_of(shifts)
        self.pivots = np.abs(C).argmax(axis=1)
        C = C / C[np.arange(count), self.pivots][:, None]
        self.basis = objective.basis(shifts)
        self.psi, self.F = objective.evaluate(self.basis.values)
        self.places = parameters(self.is_pair, inputs)
        self.peak_factors = squared_norms(C) / shifts.real**2

        overlaps = C[:, None, :] @ self.F.reshape(count, objective.outputs, inputs)
        overlaps = overlaps.conj().ravel().view(float)[self.places]
        linear = self.linear_terms(shifts, C, 1 if objective.separable else inputs)
        self.factor = self._factorised(linear)
        self.solution, penalised = self._solve(
            linear, np.concatenate([overlaps, objective.feedthrough_overlaps])
        )
        B = complex_from(self.solution[: len(overlaps)], self.places, (count, inputs))
        self.modes = Modes(shifts, B, C)
        self.D = self.solution[len(overlaps) :] @ objective.feedthroughs

        self.peaks = self.peak_factors * squared_norms(B)
        gains = float(self.peaks.sum() + self.D @ self.D)
        self.size = gains + limits.excess(shifts)
        self.cost = max(penalised - ridge * gains, 0.0)
        self.noise = rounding_error(objective, shifts.real, self.peaks, self.D)

    @property
    def start(self) -> Start:
        return self.modes.shifts, self.modes.C

    def realization(self) -> Realization:
        return self.modes.realization(self.D.reshape(self.objective.problem.G.shape))

    def linear_terms(self, shifts: Array, C: Array, inputs: int) -> Terms:
        """Return the tangents of the input directions."""
        selectors = np.eye(inputs)[None].repeat(len(C), axis=0)
        return Terms.of(self.objective, C[:, None].repeat(inputs, 1), selectors, shifts, self.psi)

    def constraint_rows(self, residues: Array, shifts: Array, power: int = 1) -> Array:
        """Evaluate ``residue / (s + shift)^power`` at the matched points, side by side."""
        points = self.objective.problem.matched_points
        blocks = [residues / ((point + shifts) ** power)[:, None, None] for point in points]
        return np.concatenate(blocks, axis=2)

    def feedthrough_products(self, terms: Terms, places: Array) -> Array:
        """Return the products of some parameters' tangents with the directions of `D`."""
        directions = self.objective.feedthroughs
        if not len(directions):
            return np.zeros((len(places), 0))
        rows = real_rows(outer(terms.S, terms.U))[places]
        return rows if self.objective.separable else rows @ directions.T

    def eliminate(self, coupling: Array, constraints: Array | None) -> tuple[Array, Array]:
        """Account for the linear parameters following a move of some others.

        Given those others' products with the linear parameters and their values at
        the matched points, one a row, return `Z` and `V` such that their Gram
        matrix becomes ``gram - Z^T Z + V^T V``.
        """
        Z = lower_solve(self.factor, coupling.T)
        if constraints is None:
            return Z, Z[:0]
        return Z, lower_solve(self.constraint_factor, self.Y.T @ Z - constraints.T)

    def error_moments(self, points: Array, psi: list[Array], F: list[Array]) -> list[Array]:
        """Return F[G - Gr] and its derivatives, with the pull of the constraints added."""
        moments = error_moments(self.objective, self.modes, self.D, self.psi, points, psi, F)
        matched = self.objective.problem.matched_points
        for point, multiplier in zip(matched, self.multipliers, strict=True):
            inverse = 1 / (point + points)[:, None]
            kernels = inverse, -(inverse**2), 2 * inverse**3
            for moment, kernel in zip(moments, kernels, strict=False):
                moment += kernel * multiplier
        return moments

    def _factorised(self, linear: Terms) -> Array:
        kinds = linear.T.shape[1]
        energies = self.objective.feedthrough_energies[:: self.objective.inputs // kinds]
        places = parameters(self.is_pair, kinds)
        split, size = len(places), len(places) + len(energies)
        gram = np.zeros((size, size))
        if not size:
            return gram
        gram[:split, :split] = real_products(products(linear, linear))[places].take(places, axis=1)
        gram[:split, split:] = self.feedthrough_products(linear, places)
        penalty = self.ridge * self.peak_factors[places // (2 * kinds)]
        gram.ravel()[:: size + 1] += np.concatenate([penalty, energies + self.ridge])
        factor, failed = dpotrf(gram.T, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the modes are dependent")
        return factor

    def _solve(self, linear: Terms, overlaps: Array) -> tuple[Array, float]:
        objective = self.objective
        y = lower_solve(self.factor, overlaps)
        cost = objective.energy - y @ y
        targets = objective.problem.matched_values
        self.multipliers = targets
        if len(targets):
            values = real_rows(self.constraint_rows(outer(linear.S, linear.T), linear.shifts))
            values = np.vstack([values[self.places], np.tile(objective.feedthroughs, len(targets))])
            self.Y = lower_solve(self.factor, values)
            slack = np.sqrt(CONSTRAINT_SLACK) * np.eye(targets.size)
            self.constraint_factor = triangular_factor(np.vstack([self.Y, slack])).T
            gap = lower_solve(self.constraint_factor, targets.ravel() - self.Y.T @ y)
            multipliers = lower_solve(self.constraint_factor, gap, transposed=True)
            self.multipliers = multipliers.reshape(len(targets), -1)
            y, cost = y + self.Y @ multipliers, cost + gap @ gap
        if not math.isfinite(cost):
            raise np.linalg.LinAlgError("the cost overflows")
        return lower_solve(self.factor, y, transposed=True), float(cost)
