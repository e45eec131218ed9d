"""A small dense model that stands in for a large sparse one, with an estimate of its error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.krylov import KrylovProjection
from .._linalg.quadrature import exact_rule
from .._linalg.realization import Array, Realization, static_gain, to_continuous, to_discrete
from .._linalg.schur import eigenvalues, response, schur_form, separate
from .._linalg.sparse import SparseRealization, sparse_equilibrated
from .._methods.protocol import Progress
from .split import rounding_level
from .weighting import Weighting

# The estimate is the error of a coarser model; the surrogate itself is better.
TOLERANCE = 1e-7
MOST_STATES = 1200
_MOST_SHIFTS = 150


class Surrogate(NamedTuple):
    """A dense model in the original's timebase.

    Attributes
    ----------
    error : float
        An estimate of the relative weighted H2 error against the original.
    unstable_poles : ndarray
        Poles of the original that were found on or beyond the stability boundary.
    """

    model: Realization
    error: float
    unstable_poles: Array


class _Assessment(NamedTuple):
    surrogate: Surrogate
    excess: float
    next_shifts: list[complex]


def surrogate_of(
    model: SparseRealization, weighting: Weighting, everywhere: float, progress: Progress
) -> Surrogate:
    """Project on rational Krylov spaces, adding shifts where the error is largest.

    `everywhere` is the accuracy needed without the weights. Shifts are points of the
    continuous-time plane, which the bilinear map carries over for a discrete model.
    """
    model = sparse_equilibrated(model)
    depth = int(np.clip(20 // sum(model.shape), 2, 6))
    projection = KrylovProjection(model, depth, lambda: progress("factorising"))
    # Zero comes first: it makes the DC gain exact, and reveals the slowest poles.
    shifts: list[complex] = [0j]
    best: _Assessment | None = None
    used = 0
    while shifts and used < _MOST_SHIFTS and projection.order < MOST_STATES:
        order = projection.order
        for shift in shifts:
            _add_near(projection, shift, weighting.discrete)
        used += len(shifts)
        if projection.order == 0:
            return Surrogate(static_gain(model.D), 0.0, np.zeros(0))
        if best and projection.order == order and best.excess < 100:
            break
        assessment = _assess(projection, weighting, everywhere)
        if best is None or assessment.excess <= best.excess:
            best = assessment
        shifts = assessment.next_shifts
    assert best is not None
    return best.surrogate


def _add_near(projection: KrylovProjection, shift: complex, discrete: bool) -> None:
    """Add a shift, stepping aside if it hits a pole."""
    scale = abs(shift) or 1e-6 * (1.0 if discrete else abs(projection.model.A).max() or 1.0)
    for aside in (0.0, 1e-3, 0.1):
        s = shift + aside * scale
        s = s + 1e-3 if discrete and abs(s - 1) < 1e-4 else s
        try:
            return projection.add((1 + s) / (1 - s) if discrete else s)
        except np.linalg.LinAlgError:
            continue
    raise ValueError(
        "sE - A is singular at every point tried, so the sparse model has no transfer function. "
        "Check `A` and `E` for empty rows and columns."
    )


def _assess(projection: KrylovProjection, weighting: Weighting, everywhere: float) -> _Assessment:
    """Compare the projected model with the coarser one, and choose the next shifts."""
    discrete = weighting.discrete
    fine, coarse = (
        schur_form(to_continuous(model) if discrete else model) for model in projection.models()
    )
    poles, coarse_poles = eigenvalues(fine.A), eigenvalues(coarse.A)
    level = max(rounding_level(fine.A), 1e-15 * discrete)
    beyond = poles.real >= -level
    # A projection can invent unstable poles; the original's own are those that both models share.
    distance = np.abs(poles[:, None] - coarse_poles).min(axis=1)
    own = beyond & (distance <= 1e-7 * np.abs(poles) + 10 * level)
    invented, usable = separate(fine, beyond & ~own)

    mirrored = np.concatenate([poles, coarse_poles, weighting.poles])
    decay = np.maximum(np.abs(mirrored.real), level + 1e-9 * np.abs(mirrored))
    points, weights = exact_rule(-np.maximum(decay, 1e-300) + 1j * mirrored.imag)
    # The rule's lowest points sit on an integrator, where no error is small.
    away = np.abs(points[:, None] - poles[own]).min(axis=1, initial=np.inf) > 1e5 * level
    points, root = points[away], np.sqrt(weights[away])[:, None, None]
    lost = response(invented, points)
    values = response(usable, points)
    errors = np.array([values + lost - response(coarse, points), lost])
    values -= fine.D if not discrete else projection.model.D

    Wi, Wo = (response(weight, points) for weight in weighting.h2_pair)
    flat = 1 / (1 + points[:, None, None]) if discrete else 1.0
    weighted = _shares(Wo @ errors @ Wi * root, Wo @ values @ Wi * root)
    plain = _shares(errors * flat * root, values * flat * root)
    excess = weighted / TOLERANCE**2 + plain / everywhere**2

    model = to_discrete(usable) if discrete else usable
    unstable = (1 + poles[own]) / (1 - poles[own]) if discrete else poles[own]
    surrogate = Surrogate(model, float(np.sqrt(weighted.sum())), unstable)
    shifts = [] if excess.sum() <= 1 else _worst_shifts(points.imag, excess, poles, projection)
    return _Assessment(surrogate, float(np.sqrt(excess.sum())), shifts)


def _shares(errors: Array, values: Array) -> Array:
    """Return each point's share in the squared relative error."""
    return np.sum(np.abs(errors) ** 2, axis=(0, 2, 3)) / (np.sum(np.abs(values) ** 2) or 1.0)


def _worst_shifts(
    omega: Array, excess: Array, poles: Array, projection: KrylovProjection
) -> list[complex]:
    """Pick the worst frequencies; several at a time where factorising is cheaper than assessing."""
    count = int(np.clip(projection.order**3 / (100 * projection.model.A.nnz), 1, 3))
    shifts: list[complex] = []
    open_excess = excess.copy()
    for _ in range(count):
        if shifts and open_excess.sum() <= 1:
            break
        worst = omega[open_excess.argmax()]
        nearby = poles[np.abs(np.log(np.abs(poles) / worst + 1e-300)) < 1.5]
        # Among well-damped poles a real shift does as well, at half the cost.
        rings = bool(np.any(np.abs(nearby.imag) > np.abs(nearby.real)))
        shifts.append(1j * worst if rings else complex(worst))
        open_excess[np.abs(np.log(omega / worst)) < (0.3 if rings else 1.5)] = 0
    return shifts
