"""Moves between orders: which mode to add to a fit, drop from it, merge or split.

Each move is screened by the exact change of the cost with all poles held, which
is a Schur complement of the Gram matrix; no descent is needed for that.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._linalg.dense.schur import eigenvalues
from ..._linalg.realization import EPS, TINY, Array
from ..modes import outer
from ..objective import H2Objective
from .modal_fit import ModalFit, Start, lower_solve
from .pole_terms import Terms, products, real_products, real_rows

_MOST_MODEL_POLES = 600
# Relative to `H2Objective.magnitude`: a direction that the weight sees less is taken as unseen.
_UNSEEN_DENSITY = 1e-10
# Relative to a diagonal entry: keeps a Schur complement positive where it cancels to rounding.
_ROUNDING_GUARD = 500 * EPS
# The share of a variance that is left to a parameter which the constraints fix.
_HELD_VARIANCE = 1e-10
# Two real poles closer than this share give a pair's direction no more than this gap would.
_LEAST_GAP = 1e-3
# Shifts within this pseudo-hyperbolic distance would descend to the same minimum.
_NEIGHBOURHOOD = 0.7
# Poles start this share of their decay rate from where they met, so their residues are moderate.
_SPREAD = 0.3
# Below this damping ratio a pair is a resonance, which no real pole can stand for.
_WELL_DAMPED = 0.2


class Additions:
    """Modes that may be added: the poles of `G`, and real and damped ones on a grid."""

    def __init__(self, objective: H2Objective) -> None:
        problem = objective.problem
        size = np.abs(problem.poles)
        low, high = size.min() / 3, size.max() * 3
        grid = np.geomspace(low, high, int(4 * np.log10(high / low)) + 2)
        own = -eigenvalues(problem.G.A)
        own = np.unique(own[own.imag > 0])
        own = own[np.argsort(own.imag)][:: 1 + len(own) // _MOST_MODEL_POLES]
        self.shifts = np.concatenate([own, grid * np.exp(1j), grid[1:] * np.exp(1.4j), grid])
        self.psi, self.F = objective.evaluate(objective.basis(self.shifts).values)
        density = self.psi + self.psi.conj().swapaxes(1, 2)
        floor = _UNSEEN_DENSITY * objective.magnitude(self.shifts.real)[:, None, None]
        self.inverse_density = np.linalg.inv(density + floor * np.eye(objective.width))

    def ranked(self, fit: ModalFit, pairs: int, reals: int) -> Iterator[Start]:
        """Yield the fit with one more mode, for the best few pairs and real poles."""
        B, C, moments = self._directions(fit)
        new = Terms.of(fit.objective, C[:, None], B[:, None], self.shifts, self.psi)
        gains = self._gains(fit, new, moments)
        for wanted, kind in ((pairs, self.shifts.imag != 0), (reals, self.shifts.imag == 0)):
            open_gains = np.where(kind, gains, 0.0)
            for _ in range(wanted):
                best = open_gains.argmax()
                if open_gains[best] <= 0:
                    break
                shift = self.shifts[best]
                c = C[best] if shift.imag else C[best].real
                yield _joined(fit.start, (shift, c))
                open_gains[
                    np.abs(self.shifts - shift)
                    < _NEIGHBOURHOOD * np.abs(self.shifts + shift.conj())
                ] = 0

    def _directions(self, fit: ModalFit) -> tuple[Array, Array, Array]:
        """Return the rank-one residue that best matches the error at each candidate."""
        objective = fit.objective
        (moments,) = fit.error_moments(self.shifts, [self.psi], [self.F])
        shape = (len(moments), objective.outputs, objective.inputs)
        residues = objective.times(moments, self.inverse_density).reshape(shape).conj()
        power = residues @ moments.reshape(shape).swapaxes(1, 2)
        strongest = np.abs(np.diagonal(power, axis1=1, axis2=2)).argmax(axis=1)
        C = np.eye(objective.outputs)[strongest][:, :, None]
        for _ in range(3):
            C = power @ C
            C /= np.linalg.norm(C, axis=1, keepdims=True) + TINY
        B = (C.conj().swapaxes(1, 2) @ residues)[:, 0]
        return B / (np.linalg.norm(B, axis=1, keepdims=True) + TINY), C[:, :, 0], moments

    def _gains(self, fit: ModalFit, new: Terms, moments: Array) -> Array:
        """Return the fall of the cost when each term joins with its best complex factor."""
        objective, count = fit.objective, len(self.shifts)
        linear = fit.linear_terms(fit.modes.shifts, fit.modes.C, objective.inputs)
        coupling = real_products(products(new, linear)).take(fit.places, axis=1)
        coupling = np.hstack([coupling, fit.feedthrough_products(new, np.arange(2 * count))])
        residues, constraints = outer(new.S, new.T), None
        if objective.problem.matched_points:
            constraints = real_rows(fit.constraint_rows(residues, self.shifts))
        Z, V = fit.eliminate(coupling, constraints)

        # The 2 x 2 Gram matrix of each candidate's real and imaginary parts.
        S, T, U, decay = new.S[:, 0], new.T[:, 0], new.U[:, 0], self.shifts.real
        plain = _dots(S, S) * _dots(T, U) / self.shifts / 2
        mixed = (_dots(S.conj(), S) * _dots(T.conj(), U)).real / decay / 2
        mixed += fit.ridge / decay**2 + _ROUNDING_GUARD * objective.magnitude(decay) / decay
        squares = _dots(V.T, V.T) - _dots(Z.T, Z.T)
        first, second = mixed + plain.real + squares[::2], mixed - plain.real + squares[1::2]
        first = np.where(first > 0, first, np.inf)
        cross = _dots(V.T[::2], V.T[1::2]) - _dots(Z.T[::2], Z.T[1::2]) - plain.imag

        pull, slope = _dots(residues[:, 0], moments), cross / first
        rest = second - slope * cross
        rest = np.where((rest > 0) & (self.shifts.imag != 0), rest, np.inf)
        return pull.real**2 / first + (pull.imag + slope * pull.real) ** 2 / rest


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ki,ki->k", left, right)


def removals(fit: ModalFit, most: int) -> list[Start]:
    """Return the fit less a pair, and less a real pole, for the few of each that cost least."""
    inverse = lower_solve(fit.factor, np.eye(len(fit.factor)))
    covariance = inverse.T @ inverse
    if fit.objective.problem.matched_points:
        held = lower_solve(fit.constraint_factor, fit.Y.T @ inverse)
        covariance += _HELD_VARIANCE * np.diag(np.diagonal(covariance)) - held.T @ held
    solution = fit.solution.reshape(len(inverse), -1)
    sizes = (1 + fit.is_pair) * (fit.objective.inputs // solution.shape[1])
    starts = np.cumsum(sizes) - sizes

    def cheapest(members: Array) -> list[Start]:
        if not len(members):
            return []
        index = starts[members, None] + np.arange(sizes[members[0]])
        x, blocks = solution[index], covariance[index[:, :, None], index[:, None, :]]
        losses = (x * np.linalg.solve(blocks, x)).sum(axis=(1, 2))
        return [_without(fit, [mode]) for mode in members[np.argsort(losses)[:most]]]

    return cheapest(np.flatnonzero(fit.is_pair)) + cheapest(np.flatnonzero(~fit.is_pair))


def merges_and_splits(fit: ModalFit, most: int) -> list[Start]:
    """Return the fit with two close real poles made a pair, or a nearly real pair made two poles.

    Residues diverge where poles meet, so a descent cannot pass through by itself.
    """
    shifts, _, C = fit.modes
    starts: list[tuple[float, Start]] = []
    reals = np.flatnonzero(shifts.imag == 0)
    reals = reals[np.argsort(shifts.real[reals])].tolist()
    for slow, fast in zip(reals[:-1], reals[1:], strict=True):
        if shifts[fast].real < 2 * shifts[slow].real:
            centre = np.sqrt(shifts[slow] * shifts[fast])
            aligned = C[fast] * (-1 if (C[fast] @ C[slow]).real < 0 else 1)
            gap = (shifts[fast] - shifts[slow]).real / centre.real
            c = (aligned + C[slow]) / 2 + 1j * _SPREAD * (aligned - C[slow]) / max(gap, _LEAST_GAP)
            starts.append((gap, _replaced(fit, [slow, fast], [centre * (1 + 1j * _SPREAD)], [c])))
    for pair in np.flatnonzero((shifts.imag != 0) & (np.abs(shifts.imag) < _SPREAD * shifts.real)):
        decay = shifts[pair].real
        turn = _SPREAD * decay * C[pair].imag / shifts[pair].imag
        directions = [C[pair].real - turn, C[pair].real + turn]
        gap = 2 * abs(shifts[pair].imag) / decay
        rates = [(1 - _SPREAD) * decay, (1 + _SPREAD) * decay]
        starts.append((gap, _replaced(fit, [int(pair)], rates, directions)))
    return [start for _, start in sorted(starts, key=lambda entry: entry[0])[:most]]


def pair_made_real(fit: ModalFit) -> Iterator[Start]:
    """Yield the fit with its most damped pair made one real pole."""
    shifts, _, C = fit.modes
    damping = np.where(shifts.imag != 0, shifts.real / np.abs(shifts), 0.0)
    if damping.max(initial=0.0) > _WELL_DAMPED:
        pair = int(damping.argmax())
        yield _replaced(fit, [pair], [abs(shifts[pair])], [C[pair].real])


def _replaced(fit: ModalFit, old: list[int], shifts: list[complex], C: list[Array]) -> Start:
    return _joined(_without(fit, old), (np.array(shifts), np.array(C)))


def _without(fit: ModalFit, modes: list[int]) -> Start:
    return np.delete(fit.modes.shifts, modes), np.delete(fit.modes.C, modes, axis=0)


def _joined(first: Start, second: Start) -> Start:
    return np.append(first[0], second[0]), np.vstack([first[1], second[1]])
