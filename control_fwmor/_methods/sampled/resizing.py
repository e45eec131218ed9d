"""New coordinates, fewer states or more states for a model, as its objective sees it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._linalg.dense.schur import triangular_factor
from ..._linalg.realization import EPS, Array, Realization, total
from ..modes import Modes, modes_of
from .terms.criterion import Criterion, PoleLimits
from .terms.evaluation import Evaluation, Stage
from .terms.grids import grid_for
from .terms.stacks import adjoint, inverses, times

# Balancing a state this much weaker than the strongest would cost half the digits.
_WEAKEST_STATE = np.sqrt(EPS)
# New poles are tried at these damping ratios, and this many frequencies in each decade.
_DAMPINGS, _TRIED_PER_DECADE = (0.7, 0.2, 0.04), 6
# Two new poles closer than this, in the hyperbolic metric, are the same start.
_SAME_START = 0.7
# About so many loops of a family are enough to balance a controller on.
_BALANCED_LOOPS = 3


def balanced(
    at: Evaluation, least: int | None = None, sides: tuple[Array, Array] | None = None
) -> Realization | None:
    """Return the free states, balanced between two weights: by default the cost's `sides`.

    Idle states are dropped; None if fewer than `least`, by default all, would be left.
    These Gramians are integrals along the axis, so an unstable controller has them too.
    """
    free, root = at.free, np.sqrt(at.grid.weights)[:, None, None]
    identity, (left, right) = np.eye(free.order), sides or at.sides()
    controlled = times(at.resolvent.between(identity, free.B), right).swapaxes(1, 2)
    observed = times(left, at.resolvent.between(free.C, identity))
    rows = ((root * side).reshape(-1, free.order) for side in (controlled, observed))
    L, R = (triangular_factor(np.vstack([M.real, M.imag])) for M in rows)
    U, values, Vt = np.linalg.svd(R @ L.T)
    rank = int(np.sum(values > _WEAKEST_STATE * values[0]))
    if rank < (free.order if least is None else max(least, 1)):
        return None
    U, values, Vt = U[:, :rank], values[:rank], Vt[:rank]
    left, right = (U / np.sqrt(values)).T @ R, L.T @ Vt.T / np.sqrt(values)
    return free.projected(np.linalg.solve(left @ right, left), right)


def shrunk(at: Evaluation, order: int) -> Iterator[Realization]:
    """Yield models with `order` free states: by balancing, and without each mode that fits."""
    free = balanced(at, order) or at.free
    cuts = [(free, np.arange(free.order) < order)]
    modes = modes_of(at.free)
    owners = np.repeat(np.arange(len(modes.shifts)), 1 + modes.is_pair)
    modal = modes.realization(free.D)
    for k in np.flatnonzero(1 + modes.is_pair == at.free.order - order):
        cuts.append((modal, owners != k))
    for model, stay in cuts:
        yield from _cut(at, model, stay)


def _cut(at: Evaluation, free: Realization, stay: Array) -> Iterator[Realization]:
    """Yield the truncation, and the model that keeps the DC gain."""
    yield at.criterion.form.with_free_part(at.model, free.restricted(stay))
    with contextlib.suppress(np.linalg.LinAlgError):
        yield at.criterion.form.with_free_part(at.model, _residualised(free, stay))


class Truncations:
    """A controller cut down to any order, balanced for the cost and for Enns' weights of its loops.

    It need not stabilise them.
    """

    def __init__(self, criterion: Criterion, model: Realization, origin: str) -> None:
        step = max(len(criterion.loops) // _BALANCED_LOOPS, 1)
        loops = criterion.loops[step // 2 :: step]
        self._criterion = replace(criterion, loops=loops, pole_limits=PoleLimits())
        self._model, self._origin = model, origin

    def __call__(self, order: int) -> Iterator[tuple[Realization, str]]:
        if order >= self._criterion.form.free_part(self._model).order:
            yield self._model, self._origin
            return
        for weights, free in self._balanced.items():
            cuts = _cut(self._at, free, np.arange(free.order) < order)
            for model, kind in zip(cuts, ("truncated", "residualised"), strict=False):
                yield model, f"{self._origin}, {kind} for {weights}"

    @cached_property
    def _at(self) -> Evaluation:
        poles = [own[np.isfinite(own)] for own in self._criterion.moving_poles(self._model)]
        return Evaluation(grid_for(self._criterion, poles), self._model, Stage(1.0)).rescaled()

    @cached_property
    def _balanced(self) -> dict[str, Realization]:
        found = {}
        with contextlib.suppress(np.linalg.LinAlgError):
            at, (m, p) = self._at, self._model.shape
            assert at.grid.samples.M is not None
            SP = times(at.sensitivity, at.grid.samples.M)
            weightings = {
                "the cost": at.sides(),
                "stability": (np.eye(m)[None], SP),
                "performance": (SP, np.eye(p) + times(SP, at.values)),
            }
            for name, sides in weightings.items():
                if (free := balanced(at, 1, sides)) is not None:
                    found[name] = free
        return found


def _residualised(model: Realization, stay: Array) -> Realization:
    A, B, C, D = model
    steady = np.linalg.solve(A[~stay][:, ~stay], np.hstack([A[~stay][:, stay], B[~stay]]))
    top, n = np.hstack([A[stay][:, stay], B[stay]]) - A[stay][:, ~stay] @ steady, stay.sum()
    bottom = np.hstack([C[:, stay], D]) - C[:, ~stay] @ steady
    return Realization(top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:])


def grown(at: Evaluation, pair: bool, count: int) -> Iterator[Realization]:
    """Yield the most promising models with one more pole or pair."""
    shifts = _tried_shifts(at, pair)
    (L, R), points = at.sides(), at.grid.points
    slopes = times(times(adjoint(L), _pull(at)), adjoint(R)).reshape(len(points), -1)
    above, below = 1 / (points + shifts[:, None]), 1 / (points + shifts.conj()[:, None])
    gradients = (above.conj() @ slopes + below @ slopes.conj()).reshape(-1, *at.free.shape) / 2
    # In the units of the channels that give each the same effect.
    rows, columns = (np.sqrt(np.sum(np.abs(M) ** 2, axis=(0, k))) for M, k in ((L, 1), (R, 2)))
    rows, columns = np.where(rows > 0, rows, np.inf), np.where(columns > 0, columns, np.inf)
    gradients = gradients / rows[:, None] / columns
    U, sizes, Vh = np.linalg.svd(gradients if pair else gradients.real)
    C, B = -U[:, :, 0] / rows, Vh[:, 0] / columns

    counted = at.grid.weights if at.criterion.p == 2 else at.grid.counts
    effects = np.sum(np.abs(L @ C.T) ** 2, axis=1) * np.sum(np.abs(B @ R) ** 2, axis=2)
    reach = np.abs(1 / (at.grid.points[:, None] + shifts)) ** 2 * effects
    curvatures = (counted @ reach if at.criterion.p == 2 else reach[counted > 0].max(axis=0)) / (
        (1 + pair) * at.top
    )
    gains = np.nan_to_num(sizes[:, 0] ** 2 / curvatures)
    for _ in range(count):
        k = gains.argmax()
        if not gains[k] > 0:
            return
        mode = Modes(shifts[[k]], B[[k]] + 0j, C[[k]] * sizes[k, 0] / curvatures[k] + 0j)
        yield total(at.model, mode.realization(np.zeros(at.free.shape)))
        gains[np.abs(shifts - shifts[k]) < _SAME_START * np.abs(shifts + shifts[k].conj())] = 0


def _pull(at: Evaluation) -> Array:
    """Return the derivative in `T` of the first cost's level."""
    gains = at.gains[0]
    weights, T = at.weights(gains) / at.cost_ceiling, gains.T
    if gains.term.p == 2:
        weights = weights / (1 - gains.squared[:, 0] / at.cost_ceiling)
        return (at.grid.weights * weights[at.grid.owners])[:, None, None] * T
    T = T * at.grid.counts[:, None, None]
    W = inverses(np.eye(min(T.shape[1:])) - gains.gram(T) / at.cost_ceiling)
    return weights[:, None, None] * (times(W, T) if gains.is_wide else times(T, W))


def _tried_shifts(at: Evaluation, pair: bool) -> Array:
    criterion = at.criterion
    low, high = criterion.scales.slowest, criterion.scales.fastest
    sizes = np.geomspace(low / 2, 2 * high, 2 + int(_TRIED_PER_DECADE * np.log10(4 * high / low)))
    if not pair:
        return sizes + 0j
    angles = np.exp(1j * np.arccos(_DAMPINGS))
    own = criterion.loops[0].poles
    own = own[(own.imag > 0) & (own.real != 0)]
    return np.append(np.outer(sizes, angles), np.abs(own.real) + 1j * own.imag)
