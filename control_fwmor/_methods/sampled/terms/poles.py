"""Bounds on poles: the limits on a candidate's own, and the price of wild ones.

A norm can often gain a little by sending a pole to the axis or to infinity. That has a price,
which is zero for an ordinary model.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ...._linalg.interconnection import closed_loop
from ...._linalg.realization import Array, Realization
from ...modes import modes_of
from .criterion import Criterion
from .stacks import Resolvent

# How much slower or faster than those of the full problem a pole may be for nothing.
FREE_RANGE = 10.0
# Ten times as slow, fast or large as is free costs 0.1% of the norm, and a hundred times 0.4%.
WILDNESS_PRICE = 2e-4
# The norm on a shifted axis may hardly see a pole that is still unstable. So poles have this price
# up to so many shifts from it, which is a little beyond the true axis.
_INSTABILITY_PRICE, _BEYOND_AXIS = 100.0, 1.3
# `fastest` is this much steeper than other limits: beyond it, two poles that meet jam a descent.
_STEEPNESS = 8.0
# Poles that are too fast start at the powers of this share of the limit.
_SLOWED = 0.85


class PoleExcesses(NamedTuple):
    """Values that exceed zero beyond a bound, each a function of one pole.

    Attributes
    ----------
    slopes : ndarray
        A value changes by the real part of its slope times the change of its pole.
    vectors : callable
        Gives `left` and `right`, with a row for each pole: it changes by ``left dtheta right``,
        where `theta` is ``[A B; C D]`` of the whole candidate.
    """

    values: Array
    slopes: Array
    vectors: Callable[[], tuple[Array, Array]]
    price: float = WILDNESS_PRICE


def limited_poles(criterion: Criterion, resolvent: Resolvent) -> PoleExcesses:
    """Return the excess of each free pole over `stable`, and then over `fastest`."""
    least_damping, fastest = criterion.pole_limits
    poles, values, slopes, indices = resolvent.poles + 0j, [np.zeros(0)], [np.zeros(0)], []
    if least_damping is not None:
        slowest, omega = criterion.scales.slowest, np.abs(poles.imag)
        unit = omega + FREE_RANGE * slowest
        excess = (poles.real + slowest / FREE_RANGE + least_damping * omega) / unit
        slope = (1 - 1j * (least_damping - excess) * np.sign(poles.imag)) / unit
        # Far beyond the axis the excess grows as a logarithm, like those of the other limits.
        beyond = np.maximum(excess, 0.0)
        values.append(excess - beyond + np.log1p(beyond))
        slopes.append(slope / (1 + beyond))
    if fastest is not None:
        speeds, rates = poles, np.ones(len(poles))
        if criterion.discrete:
            speeds, rates = 2 * np.arctanh(poles), 2 / (1 - poles**2)
        ratios = np.maximum(np.abs(speeds) / fastest, np.finfo(float).tiny)
        values.append(_STEEPNESS * np.where(ratios > 1, np.log(ratios), ratios - 1))
        rates = _STEEPNESS * rates
        slopes.append(np.minimum(ratios, 1) * rates / np.where(speeds == 0, 1, speeds))
        # Two poles that both want to be fast meet in a corner of the allowed set. A pair sees the
        # second side of it only through its distance from the real pole at the limit.
        gaps = np.where(speeds.imag == 0, np.minimum(ratios, 1) - 1, -speeds / fastest - 1)
        values.append(-_STEEPNESS * np.abs(gaps))
        slopes.append(
            np.divide(gaps.conj(), np.abs(gaps), where=gaps != 0, out=0j * gaps) * rates / fastest
        )
    # Sorted, the values of one candidate can be compared with those of the next.
    indices = [np.argsort(part, kind="stable") for part in values]
    values, slopes = (
        [part[k] for part, k in zip(parts, indices, strict=True)] for parts in (values, slopes)
    )
    vectors = partial(_own_vectors, criterion, resolvent, np.concatenate(indices))
    return PoleExcesses(np.concatenate(values), np.concatenate(slopes), vectors)


def slowed(criterion: Criterion, model: Realization) -> Realization:
    """Bring the free poles that are beyond `fastest` within it, each with its DC gain."""
    fastest, free = criterion.pole_limits.fastest, criterion.form.free_part(model)
    if fastest is None or not free.order:
        return model
    modes = modes_of(free)
    speeds = 2 * np.arctanh(modes.shifts) if criterion.discrete else modes.shifts
    if not (is_fast := np.abs(speeds) > fastest).any():
        return model
    speeds = np.where(modes.is_pair, speeds, np.abs(speeds) * np.sign(speeds.real))
    speeds = speeds / np.abs(speeds) * fastest * _SLOWED ** np.cumsum(is_fast)
    shifts = np.where(is_fast, np.tanh(speeds / 2) if criterion.discrete else speeds, modes.shifts)
    factors = np.divide(shifts, modes.shifts, out=np.ones_like(shifts), where=is_fast)
    modes = modes._replace(shifts=shifts, B=modes.B * factors[:, None])
    return criterion.form.with_free_part(model, modes.realization(free.D))


def is_slow(criterion: Criterion, poles: Array) -> Array:
    return -poles.real < _least_decay(criterion)


def _least_decay(criterion: Criterion) -> float:
    return criterion.scales.slowest / FREE_RANGE + _BEYOND_AXIS * criterion.shift


def wild_poles(
    criterion: Criterion, resolvent: Resolvent, model: Realization, watched: tuple[int, ...]
) -> list[PoleExcesses]:
    """Return the logarithms by which poles are too fast or too slow, for those that are."""
    poles, own = resolvent.poles, partial(_own_vectors, criterion, resolvent)
    excesses = []
    if len(fast := np.flatnonzero(np.abs(poles) > FREE_RANGE * criterion.scales.fastest)):
        values = np.log(np.abs(poles[fast]) / (FREE_RANGE * criterion.scales.fastest))
        excesses.append(PoleExcesses(values, 1 / poles[fast], partial(own, fast)))
    families = [(poles, own)] if criterion.form.stays_stable else []
    for plant in (criterion.loops[k].plant for k in watched):
        assert plant is not None
        A = closed_loop(plant, model).A
        families.append((np.linalg.eigvals(A), partial(_loop_vectors, plant, model, A)))
    for poles, vectors in families:
        if len(slow := np.flatnonzero(is_slow(criterion, poles - criterion.shift))):
            decays = criterion.shift - poles[slow].real
            values = np.log(_least_decay(criterion) / decays)
            chosen = slow if vectors is own else poles[slow]
            price = _INSTABILITY_PRICE if criterion.shift else WILDNESS_PRICE
            excesses.append(PoleExcesses(values, 1 / decays, partial(vectors, chosen), price))
    return excesses


def _own_vectors(criterion: Criterion, resolvent: Resolvent, chosen: Array) -> tuple[Array, Array]:
    kept, (outputs, inputs) = (
        criterion.form.kept.order,
        criterion.form.constraints.feedthrough.shape,
    )
    sides = (resolvent.W[chosen], outputs), (resolvent.V.T[chosen], inputs)
    left, right = (np.pad(np.nan_to_num(rows), ((0, 0), (kept, after))) for rows, after in sides)
    return left, right


def _loop_vectors(P: Realization, K: Realization, A: Array, poles: Array) -> tuple[Array, Array]:
    values, W, V = la.eig(A, left=True)
    chosen = np.abs(values - poles[:, None]).argmin(axis=1)
    W, V, n = W[:, chosen].conj().T, V[:, chosen], P.order
    W = W / np.einsum("ij,ji->i", W, V)[:, None]
    inverse = np.linalg.inv(np.eye(len(P.D)) - P.D @ K.D)
    to_u = (W[:, :n] @ P.B + W[:, n:] @ K.B @ P.D) @ (np.eye(len(K.D)) + K.D @ inverse @ P.D)
    y = inverse @ (P.C @ V[:n] + P.D @ K.C @ V[n:])
    return np.hstack([W[:, n:], to_u]), np.vstack([V[n:], y]).T
