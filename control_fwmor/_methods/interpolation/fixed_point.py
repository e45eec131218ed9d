"""The iteration that NOWI and W-IRKA share: project, mirror the poles, repeat."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._linalg.dense.schur import solve_sylvester
from ..._linalg.realization import TINY, Array, Realization, gain_at
from ..modes import Modes, mirrored, modes_of, squared_norms
from ..objective import H2Objective
from ..protocol import Method, Outcome
from ..starts import describe, starting_modes
from ..tameness import tidied
from ..tangents import error_moments, relative_gaps, rounding_error

_TOL, _MAXITER = 1e-6, 100
# The share of its error by which an iterate is favoured over the one before it: only rounding.
_TIE_BREAK = 1e-11
# An iteration whose change has not halved in this many steps has stopped contracting.
_HALVING_STEPS = 10
# A closed-form cost this many times its rounding error needs no quadrature.
_CLEAR_OF_ROUNDING = 1e6

Projection = Callable[[Modes], Realization]


class FixedPoint(Method):
    """Iterate a projection until the shifts settle, and return the best stable iterate."""

    default_start = "balanced"

    def projection(self, start: Modes) -> Projection:
        """Return the map from interpolation data to a reduced model."""
        raise NotImplementedError

    def start(self, init: str | Realization | Modes, order: int) -> Modes:
        return starting_modes(self.problem, init, order, self.settings.seed)

    @cached_property
    def objective(self) -> H2Objective:
        return H2Objective(self.problem)

    def reduce(self, orders: Sequence[int]) -> list[Outcome]:
        return [self._iterate(order) for order in orders]

    def right_basis(self, modes: Modes, columns: Array) -> Array:
        """Span ``(shift_k I - A)^-1 columns[k]`` by real vectors; a pair is solved once."""
        return _krylov_basis(self.problem.G.A, modes, columns)

    def left_basis(self, modes: Modes) -> Array:
        """Span ``(shift_k I - A^T)^-1 C^T c_k`` by real vectors."""
        dual = self.problem.G.transposed()
        return _krylov_basis(dual.A, modes, modes.C @ dual.B.T)[::-1]

    def project(self, left: Array, right: Array) -> Realization:
        return self.problem.G.projected(np.linalg.solve(left.T @ right, left.T), right)

    def _iterate(self, order: int) -> Outcome:
        settings = self.settings
        init = self.default_start if settings.init is None else settings.init
        tol = _TOL if settings.tol is None else settings.tol
        maxiter = _MAXITER if settings.maxiter is None else settings.maxiter
        data = self.start(init, order)
        project = self.projection(data)
        iterates = []
        if isinstance(init, Realization):
            iterates.append(_Iterate(self.objective, init))
        elif init == "balanced" or order == 0:
            iterates.append(_Iterate(self.objective, self.problem.balanced(order)))
        starts = len(iterates)
        change = np.inf if data.order else 0.0
        failure = f"the shifts still move after {maxiter} iterations; raise `maxiter`"
        changes, damped = [change], False
        for _ in range(maxiter if data.order else 0):
            settings.progress("iterating")
            try:
                iterates.append(_Iterate(self.objective, project(data)))
            except np.linalg.LinAlgError:
                failure = "the projection broke down"
                break
            modes = iterates[-1].modes
            following = modes._replace(shifts=mirrored(modes.shifts))
            change = _shift_change(data, following)
            if change <= tol:
                break
            changes.append(change)
            # An iteration that has stopped contracting often settles when it goes only halfway.
            if len(changes) > _HALVING_STEPS + 2:
                damped = damped or change > min(changes[:-_HALVING_STEPS]) / 2
            data = _halfway(data, following) if damped else following
        outcome = self._best(iterates, order, "the shifts settled" if change <= tol else failure)
        outcome.start, outcome.iterations = describe(init), len(iterates) - starts
        outcome.converged &= bool(change <= tol)
        outcome.history = [(iterate.error, iterate.residual) for iterate in iterates]
        return outcome

    def _best(self, iterates: list[_Iterate], order: int, message: str) -> Outcome:
        # Among errors that rounding cannot tell apart, the later iterate is the more settled.
        ranked = sorted(
            (index for index, iterate in enumerate(iterates) if np.isfinite(iterate.error)),
            key=lambda index: iterates[index].error * (1 - _TIE_BREAK * index),
        )
        if not ranked:
            model = _Iterate(self.objective, self.problem.balanced(order)).model
            return Outcome(model, "", "no iterate was stable; this is the balanced model", False)
        accepted = (index for index in ranked if self.settings.accept(iterates[index].model))
        best = next(accepted, ranked[0])
        if best < len(iterates) - 1:
            message += f"; iterate {best} was the best"
        return Outcome(tidied(iterates[best].model), message=message)


class _Iterate:
    """A projected model with its optimal feedthrough, true error and optimality residual."""

    def __init__(self, objective: H2Objective, model: Realization) -> None:
        problem = objective.problem
        self.model, self.modes = model.strictly_proper(), modes_of(model)
        self.error, self.residual = np.inf, np.nan
        shifts, R = self.modes.shifts, self.modes.residues()
        if not np.all(shifts.real > 0):
            return
        basis = objective.basis(shifts)
        psi, F = objective.evaluate(basis.values)
        psi1, F1 = objective.evaluate(basis.derivatives()[0], derivative=True)

        directions, energies = objective.feedthroughs, objective.feedthrough_energies
        of_modes = directions @ objective.times(R, psi.swapaxes(1, 2)).sum(axis=0).real
        overlaps = objective.feedthrough_overlaps
        amounts = (overlaps - of_modes) / energies
        for point, value in zip(problem.matched_points, problem.matched_values, strict=True):
            amounts = directions @ (value - gain_at(self.model, point)).ravel()
        D = amounts @ directions
        self.model = model.with_feedthrough(D.reshape(model.shape))

        moments = error_moments(objective, self.modes, D, psi, shifts, [psi, psi1], [F, F1])
        self.residual = max(relative_gaps(self.modes, moments, [F, F1]))
        cost = objective.energy - np.sum(R * (F + moments[0])).real
        cost -= amounts @ (2 * overlaps - energies * amounts - of_modes)
        noise = rounding_error(objective, shifts.real, squared_norms(R) / shifts.real**2, D)
        is_exact = cost > _CLEAR_OF_ROUNDING * noise
        self.error = float(np.sqrt(cost)) if is_exact else problem.errors([self.model])[0]


def _krylov_basis(T: Array, modes: Modes, columns: Array) -> Array:
    X = solve_sylvester(T, modes.state_matrix(), modes.real_rows(columns).T)
    return np.linalg.qr(X)[0]


def _shift_change(old: Modes, new: Modes) -> float:
    """Return the largest relative move, under the best pairing of the shifts."""
    before, after = (np.append(m.shifts, m.shifts[m.is_pair].conj()) for m in (old, new))
    moves = np.abs(before[:, None] - after) / np.abs(after)
    return float(moves[linear_sum_assignment(moves)].max())


def _halfway(old: Modes, new: Modes) -> Modes:
    """Average two sets of interpolation data, if they have equally many pairs."""
    if len(old.shifts) != len(new.shifts):
        return new
    moves = np.abs(new.shifts[:, None] - old.shifts) / np.abs(new.shifts[:, None] + old.shifts)
    _, partners = linear_sum_assignment(moves + 10 * (new.is_pair[:, None] != old.is_pair))
    directions = []
    for before, after in ((old.B[partners], new.B), (old.C[partners], new.C)):
        overlap = np.sum(before.conj() * after, axis=1, keepdims=True)
        squares = np.sum(np.abs(before) ** 2, axis=1, keepdims=True)
        directions.append(after + before * overlap / np.maximum(squares, TINY))
    return Modes(np.sqrt(old.shifts[partners] * new.shifts), *directions)
