"""The curves that plots show: singular values on a grid that resolves them.

Frequencies are in radians per second, or per sample for a discrete model.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._linalg.dense.schur import eigenvalues, response
from .._linalg.quadrature import resolving_frequencies
from .._linalg.realization import SCATTER, Array, Realization, disc_to_plane, static_gain
from .._problem.measures.measurement import Measurement
from .._problem.measures.weighted_norm import ON_THE_AXIS, WeightedNorm, from_image, to_image
from .._problem.norms import difference
from .._problem.poles.split import Split, split

# A pole on the axis is drawn as high as one with this damping.
_LEAST_DAMPING_RATIO = 2e-3
# Below this share of its peak, a surrogate does not follow its model, unless the weights look
# there: where the weighted model has the second share of its own peak.
_SURROGATE_FLOOR, _LOOKED_AT = 1e-7, 1e-3
# A gain below this share of the one at the last pole is rounding noise.
_ROLLED_OFF = 1e-8
# A bend changes the slope by more than this, in decades of gain per decade.
_BEND = 0.4
_FEWEST_POINTS, POINTS_PER_DECADE, MOST_POINTS_AT_POLES = 300, 60, 4000


class Curve(NamedTuple):
    """Gains with a row for each frequency."""

    omega: Array
    gains: Array


class ReductionCurves(NamedTuple):
    """The full model comes first in each list.

    Attributes
    ----------
    models : list of Curve
        All singular values.
    errors : list of Curve
        The largest singular value of the weighted full model, then of each weighted error.
    weights : dict
        That of the "input" and the "output" weight.
    """

    models: list[Curve]
    errors: list[Curve]
    weights: dict[str, Curve]


def reduction_curves(
    models: Sequence[Realization], norm: WeightedNorm, omega: Array | None, is_surrogate: bool
) -> ReductionCurves:
    """Compare the first model with the others."""
    parts = [split(model, norm.discrete) for model in models]
    nothing = static_gain(np.zeros(models[0].shape))
    if omega is None:
        edges = np.array([edge for edge in norm.band if 0 < edge < np.inf])
        sizes, (low, high) = np.abs(norm.poles), norm.band
        near = norm.poles[(sizes >= low / 10) & (sizes <= 10 * high)]
        omega = frequency_grid(parts, np.append(near, -edges))
        omega = np.union1d(omega, from_image(edges, norm.discrete))
        omega = _above_floor(parts[0], norm, omega) if is_surrogate else omega
    Wi, Wo = norm.weights_at(_points(omega, norm.discrete))
    stable = [values_at(part._replace(kept=nothing), omega) for part in parts]
    values = [G + _kept_values(part, omega) for G, part in zip(stable, parts, strict=True)]
    # Unstable parts that the models share cancel exactly, however large they are.
    errors = [
        stable[0] - G + _kept_values(difference(parts[0], part), omega)
        for G, part in zip(stable[1:], parts[1:], strict=True)
    ]
    gains = [Curve(omega, singular_values(G)) for G in values]
    return _weighted(gains, omega, [values[0], *errors], Wi, Wo)


def measured_curves(
    all_data: Curve, measurement: Measurement, models: Sequence[Realization], omega: Array | None
) -> ReductionCurves:
    """Compare models with data, which have errors only where they count.

    The models are drawn between the data too, where a fit may hide a resonance.
    """
    parts = [split(model, measurement.discrete) for model in models]
    measured = all_data.omega[all_data.omega > 0]
    if omega is None:
        omega = np.union1d(frequency_grid(parts), measured)
        omega = omega[(omega >= measured[0]) & (omega <= measured[-1])]
    shown, counted = (
        (w >= omega[0]) & (w <= omega[-1]) for w in (all_data.omega, measurement.frequencies)
    )
    gains = [
        Curve(all_data.omega[shown], all_data.gains[shown]),
        *(Curve(omega, singular_values(values_at(part, omega))) for part in parts),
    ]
    errors = [measurement.values - measurement.response_of(part) for part in parts]
    return _weighted(
        gains,
        measurement.frequencies[counted],
        [E[counted] for E in (measurement.values, *errors)],
        measurement.Wi[counted],
        measurement.Wo[counted],
    )


def _weighted(
    models: list[Curve], omega: Array, errors: list[Array], Wi: Array, Wo: Array
) -> ReductionCurves:
    def largest(values: Array) -> Curve:
        return Curve(omega, singular_values(values)[:, 0])

    weights = {"input": largest(Wi), "output": largest(Wo)}
    return ReductionCurves(models, [largest(Wo @ E @ Wi) for E in errors], weights)


def values_at(model: Split, omega: Array) -> Array:
    """Return the frequency response, with shape (frequencies, outputs, inputs)."""
    return response(model.stable, _points(omega, model.discrete)) + _kept_values(model, omega)


def _points(omega: Array, discrete: bool) -> Array:
    return 1j * to_image(omega, discrete)


def singular_values(values: Array) -> Array:
    """Return those of each matrix in a stack, largest first; NaN on a pole."""
    result = np.full((len(values), min(values.shape[1:])), np.nan)
    finite = np.isfinite(values).all(axis=(1, 2))
    result[finite] = np.linalg.svd(values[finite], compute_uv=False)
    return result


def log_sweep(low: float, high: float) -> Array:
    count = max(_FEWEST_POINTS, int(POINTS_PER_DECADE * np.log10(high / low)))
    return np.geomspace(low, high, count)


def frequency_grid(models: Sequence[Split], more_poles: Array | None = None) -> Array:
    """Return frequencies that resolve all poles, and reach the bends of the first model.

    `more_poles` are those of a continuous image.
    """
    discrete = models[0].discrete
    stable = np.concatenate([eigenvalues(model.stable.A) for model in models])
    kept = np.concatenate([_finite_kept_poles(model) for model in models])
    if more_poles is not None:
        more_poles = more_poles[np.isfinite(more_poles) & (more_poles != 0)]
        is_stable = more_poles.real < -ON_THE_AXIS * np.abs(more_poles)
        stable = np.append(stable, more_poles[is_stable])
        kept = np.append(kept, more_poles[~is_stable])
    decay = np.maximum(np.abs(kept.real), _LEAST_DAMPING_RATIO * np.abs(kept))
    poles = np.append(stable, -decay + 1j * kept.imag)
    to_omega = partial(from_image, discrete=discrete)
    corners = to_omega(np.abs(poles) if len(poles) else np.ones(1))
    low = _past_last_bend(models[0], corners.min(), 0.1)
    high = np.pi if discrete else _past_last_bend(models[0], corners.max(), 10.0)
    per_pole = int(np.clip(MOST_POINTS_AT_POLES // max(len(poles), 1), 4, 12))
    detail = to_omega(np.append(resolving_frequencies(poles, per_pole), poles.imag))
    omega = np.union1d(log_sweep(low, high), detail[(detail > low) & (detail < high)])

    undamped = np.abs(kept.real) < decay
    centres, widths = np.abs(kept.imag[undamped]), decay[undamped]
    for start, stop in zip(to_omega(centres - widths), to_omega(centres + widths), strict=True):
        omega = np.union1d(omega[(omega < start) | (omega > stop)], [start, min(stop, high)])
    if discrete and any(np.any(np.abs(model.kept_poles + 1) < SCATTER) for model in models):
        return omega[omega < np.pi * (1 - _LEAST_DAMPING_RATIO)]
    return omega


def _kept_values(model: Split, omega: Array) -> Array:
    return response(model.kept, np.exp(1j * omega) if model.discrete else 1j * omega)


def _finite_kept_poles(model: Split) -> Array:
    """Return the kept poles in the plane of the stable part, without those at 0 and infinity."""
    poles = model.kept_poles
    if model.discrete:
        poles = poles[np.abs(poles + 1) >= SCATTER]
        poles = disc_to_plane(poles)
    others = np.abs(eigenvalues(model.stable.A))
    own = np.abs(model.kept.A - model.discrete * np.eye(model.kept.order)).max(initial=0.0)
    return poles[np.abs(poles) > SCATTER * max(own, others.min() if len(others) else 0.0)]


def _past_last_bend(model: Split, corner: float, factor: float) -> float:
    """Go a decade beyond the outermost pole, or beyond a zero up to four decades further out."""
    omega = corner * factor ** np.arange(6)
    gains = singular_values(values_at(model, omega))[:, 0]
    # A steep roll-off ends in rounding noise, which bends too.
    levels = np.log10(np.where(gains > _ROLLED_OFF * gains[0], gains, np.nan))
    bends = np.flatnonzero(np.abs(np.diff(levels, 2)) > _BEND)
    return float(omega[bends[-1] + 2 if len(bends) else 1])


def _above_floor(model: Split, norm: WeightedNorm, omega: Array) -> Array:
    """Cut off the high frequencies at which a surrogate shows nothing but its own error."""
    G, (Wi, Wo) = values_at(model, omega), norm.weights_at(_points(omega, norm.discrete))
    plain, weighted = (singular_values(M)[:, 0] for M in (G, Wo @ G @ Wi))
    low, high = from_image(np.array(norm.band), norm.discrete)
    weighted[(omega < low) | (omega > high)] = 0.0
    seen = (plain >= _SURROGATE_FLOOR * plain.max()) | (weighted > _LOOKED_AT * weighted.max())
    return omega[: np.flatnonzero(seen)[-1] + 2]
