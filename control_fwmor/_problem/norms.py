"""Weighted H2 and H-infinity norms of split models, from pointwise values."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from .._linalg.dense.schur import eigenvalues, response, rough_peaks, schur_form, separate
from .._linalg.dense.timescales import EARLIER_ROUNDING
from .._linalg.quadrature import exact_rule, peak_gain
from .._linalg.realization import (
    EPS,
    Array,
    Realization,
    disc_to_plane,
    plane_to_disc,
    product,
    static_gain,
    to_continuous,
    total,
)
from .poles.audit import Audits
from .poles.boundary import folded
from .poles.hidden import VIEWPOINTS, clear_radius
from .poles.split import Split, split
from .weighting import Weighting

NORM_NAMES = {2: "H2", np.inf: "H-infinity"}
# What rounding leaves of a gain that is zero, relative to the terms that it was summed from.
_ROUNDED = 50 * EPS
# The same after the solves and projections of a reduction.
_COMPUTED = 1e-12
# Feedthroughs that agree this well, and differ by rounding of the peak gain, are the same.
_SAME_DIGITS = 1e-6
# Kept parts that agree this well around their poles are the same; double poles halve the digits.
_SAME_KEPT_PART = 1e-7
# A pole this close to the boundary, relative to its scale, makes a peak infinite.
_ON_BOUNDARY = 1e-9


def difference(full: Split, reduced: Split) -> Split:
    """Return ``full - reduced``; what agrees to rounding in the kept parts or `D` cancels."""
    stable = total(full.stable, reduced.stable.negated())
    if not full.discrete and stable.D.any():
        gap, sizes = np.abs(stable.D), np.abs(full.stable.D) + np.abs(reduced.stable.D)
        is_same = gap <= _ROUNDED * sizes
        if np.any(~is_same & (gap <= _SAME_DIGITS * sizes)):
            # A feedthrough that matches a gain is what is left of terms as large as the peak.
            rounding = EARLIER_ROUNDING * rough_peaks(full.stable)
            is_same |= gap <= np.minimum(_SAME_DIGITS * sizes, rounding)
        stable = stable.with_feedthrough(np.where(is_same, 0.0, stable.D))
    kept = total(full.kept, reduced.kept.negated())
    # Beside a few states, a weak mode that was kept from `full` can pass for a hidden one.
    if kept.order and (_same_response(full, reduced) or _same_response(full, reduced.unpruned())):
        kept = kept.restricted(slice(0))
    return Split(kept, stable, full.discrete, Audits(full.audits.terms + reduced.audits.terms))


def norm(model: Split, weighting: Weighting, p: float, beyond_axis: bool = False) -> float:
    """Return the weighted norm; infinite if an unstable pole shows through the weights.

    With `beyond_axis`, poles off the boundary are allowed, which gives the L-infinity norm.
    """
    Wi, Wo = weighting.h2_pair if p == 2 else weighting.pair
    G, extra = model.stable, static_gain(np.zeros((Wo.shape[0], Wi.shape[1])))
    if model.kept.order:
        extra = _weighted_kept_part(model, weighting, Wi, Wo, beyond_axis)
    poles = np.concatenate([eigenvalues(part.A) for part in (G, Wi, Wo, extra)])
    if not np.isfinite(extra.D).all():
        return np.inf
    weighting.check_accuracy(model)
    poles = -np.abs(poles.real) + 1j * poles.imag

    def evaluate(points: Array) -> Array:
        weighted = response(Wo, points) @ response(G, points) @ response(Wi, points)
        return weighted + response(extra, points)

    if p != 2:
        return peak_gain(evaluate, poles)
    if not vanishes_at_infinity(G, Wi, Wo):
        return np.inf
    points, weights = exact_rule(poles)
    values = evaluate(points) - Wo.D @ G.D @ Wi.D
    return root_sum_of_squares(values, weights)


def relative(error: float, reference: float) -> float:
    if reference == 0:
        return 0.0 if error == 0 else np.inf
    return float(error / reference)


def root_sum_of_squares(values: Array, weights: Array) -> float:
    """Sum a stack of matrices with quadrature weights; BLAS lets no square overflow."""
    return float(la.norm((values * np.sqrt(weights)[:, None, None]).ravel(), check_finite=False))


def vanishes_at_infinity(G: Realization, Wi: Realization, Wo: Realization) -> bool:
    limit = np.abs(Wo.D @ G.D @ Wi.D)
    if not limit.any():
        return True
    bound = np.abs(Wo.D) @ (_COMPUTED * np.abs(G.D) + _ROUNDED * rough_peaks(G)) @ np.abs(Wi.D)
    return bool(limit.max() <= bound.max())


def _same_response(full: Split, reduced: Split) -> bool:
    """Compare the kept parts around each of their poles, from halfway to the next pole."""
    origin, stable = float(full.discrete), eigenvalues(full.stable.A)
    stable = plane_to_disc(stable, shifted=True) if full.discrete else stable
    poles = np.append(full.kept_poles, reduced.kept_poles) - origin
    size = np.abs(full.kept.A - origin * np.eye(full.kept.order)).max(initial=0.0)
    # Poles that agree to these digits, of their own or of the slowest stable one, are one.
    slowest = np.abs(stable).min() if len(stable) else size
    radii = []
    for pole in poles:
        is_other = np.abs(poles - pole) > _SAME_DIGITS**0.5 * max(abs(pole), slowest)
        radii.append(clear_radius(pole, np.append(poles[is_other], stable), size))
    offsets = (poles[:, None] + np.outer(radii, VIEWPOINTS)).ravel()
    first, second = (response(part.kept, origin + offsets) for part in (full, reduced))
    rest = response(full.stable, disc_to_plane(offsets, shifted=True) if full.discrete else offsets)
    limits = _SAME_KEPT_PART * np.abs(first) + _COMPUTED * np.abs(rest)
    return bool(np.all(np.abs(first - second).max(axis=(1, 2)) <= limits.max(axis=(1, 2))))


def _cancel_each(kept: Realization, Wi: Realization, Wo: Realization) -> bool:
    """Weight each pole's term alone; in the sum, a weak one is lost in the others' rounding."""
    kept = schur_form(kept)
    poles = folded(eigenvalues(kept.A))
    is_near = np.abs(poles - poles[:, None]) <= _SAME_DIGITS**0.5 * np.abs(poles)
    groups = np.unique(is_near, axis=0)
    return len(groups) == 1 or not any(
        split(product(Wo, product(separate(kept, own)[0], Wi)), False, computed=True).kept.order
        for own in groups
    )


def _weighted_kept_part(
    model: Split, weighting: Weighting, Wi: Realization, Wo: Realization, beyond_axis: bool
) -> Realization:
    """Return ``Wo kept Wi`` less the poles that zeros cancel; `D` is infinite if any remain."""
    unbounded = static_gain(np.full((Wo.shape[0], Wi.shape[1]), np.inf))
    kept = model.kept
    if weighting.discrete:
        if np.abs(model.kept_poles + 1).min() < _ON_BOUNDARY:
            return unbounded
        kept = to_continuous(kept)
    parts = split(product(Wo, product(kept, Wi)), discrete=False, computed=True)
    if not parts.kept.order:
        return parts.stable if beyond_axis or _cancel_each(kept, Wi, Wo) else unbounded
    poles = parts.kept_poles
    slowest = np.abs(np.append(eigenvalues(parts.stable.A), np.abs(poles).max())).min()
    if not beyond_axis or np.any(poles.real <= _ON_BOUNDARY * (np.abs(poles) + slowest)):
        return unbounded
    return schur_form(total(parts.kept, parts.stable))
