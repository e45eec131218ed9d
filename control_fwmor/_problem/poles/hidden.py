"""Undo what rounding has done to the kept poles: drop hidden modes, and gather integrators.

Poles that shaking the entries mixes up form a cluster. Each cluster is seen from the distance of
the next pole, where its scatter hardly shows. If all its modes are plainly visible from there, it
stays. Otherwise it keeps the modes that survive shaking, and is in doubt if their number depends on
how hard the entries are shaken.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.dense.blocks import strong_components
from ..._linalg.dense.probe import probe, response_units
from ..._linalg.dense.scaling import channel_gains
from ..._linalg.dense.schur import eigenvalues, response, schur_form, separate, term_sizes
from ..._linalg.dense.timescales import GAP, STIFF
from ..._linalg.doubts import doubt
from ..._linalg.realization import EPS, Array, Realization, static_gain, total
from ..._methods.gramians import Balancing
from .audit import HIDDEN_ROUNDINGS
from .boundary import ENTRY_ROUNDING, doubt_integrator, reach_of_rounding, rounding_floors
from .shaking import SHAKE, Shaking
from .surviving import SURELY_ZERO, Projected

# The kind of doubt that the number of kept poles is in.
COUNT = "count"
# A mode that so many roundings cannot hide is surely there. That of an integrator in a controller
# from `hinfsyn` measures a few million.
SURELY_THERE = 1e5
# The same for polynomials. A conversion makes the numerator as a difference, which costs digits.
SURELY_IN_COEFFICIENTS = 1e7
# A mode with this share of the response, computed to this accuracy, is plainly visible.
_PLAINLY_VISIBLE = 1e-5
# A mode with this share of the response has no zero near enough to hide it.
_DOMINANT = 1e-2
# A repair may change a cluster's term by this many times what rounding explains.
_LEEWAY = 10
# The sum of the cubed orders of the models whose projectors may be computed: a few seconds.
_PROJECTOR_BUDGET = 2e8
# This far below its fastest pole, a loop's gain can be so high that it pins a pole to a zero.
_HIGH_GAIN = 100
# Where a link between poles is tested; a third pole of a symmetric pattern may lie at one half.
_OFF_CENTRE = 0.43
# Where a cluster is seen from, in units of its radius; no pole is likely to lie just there.
VIEWPOINTS = np.array([1 + 0.37j, 0.8 + 0.9j])


class _Cluster(NamedTuple):
    """Some kept poles with their conjugates, by their places on the diagonal of the Schur form."""

    states: Array
    centre: complex
    radius: float

    @property
    def views(self) -> Array:
        return self.centre + self.radius * VIEWPOINTS


class _Levels(NamedTuple):
    """Gains for each channel: of rounding, of a plainly visible mode, and of a dominant one."""

    noise: Array
    plain: Array
    dominant: Array


def minimal_part(
    kept: Realization, chosen: Array, shaking: Shaking, computed: bool, sure: float
) -> Realization:
    """Return a minimal form, with exact integrators, of the term that holds the chosen poles.

    Poles that need neither repair keep every digit. Unless the entries were `computed` here,
    a mode that they fix is kept however small its gain, and is in doubt if `sure` roundings can
    hide it.
    """
    form, states = shaking.form, np.flatnonzero(chosen)
    poles = eigenvalues(form.model.A)
    floors = rounding_floors(poles, shaking.origin)
    clusters = _clusters(shaking, poles, states, floors)
    budget, repaired = _PROJECTOR_BUDGET, []
    for cluster, levels in zip(clusters, _gain_levels(shaking, clusters), strict=True):
        is_own = np.isin(states, cluster.states)
        term, rest = separate(kept, is_own)
        better = _above(term, cluster, levels.noise if computed else levels.plain)
        if better is not term and not computed:
            plain, better = better, _above(term, cluster, levels.noise)
            # Poles that nearly coincide, as those of a transfer matrix's entries do, are merged.
            if not (cluster.centre and 0 < better.order == plain.order):
                budget -= len(poles) ** 3
                if budget > 0 and _stays_together(cluster, shaking):
                    better = _surviving(plain, cluster, shaking, sure)
                    better = better if better.order < term.order else term
                else:
                    limit = levels.dominant if budget > 0 else levels.noise
                    least = min(_above(term, cluster, limit).order, better.order)
                    _doubt_count(cluster.centre, shaking.origin, least, term.order)
        if not cluster.centre and eigenvalues(better.A).any():
            exact = _nilpotent(better)
            change = np.abs(response(exact, cluster.views) - response(better, cluster.views))
            # Scatter keeps the sum of the poles, however little the response shows of it.
            if np.all((np.abs(poles) <= floors)[cluster.states]) or (
                np.all(change <= _LEEWAY * levels.noise)
                and (computed or not _is_off_origin(cluster, shaking))
            ):
                better = exact
        if not computed:
            is_dropped = better.order < (1 if cluster.centre else term.order)
            _doubt_pole_of_a_loop(cluster, shaking, is_dropped)
        if better is not term:
            kept, states = rest, states[~is_own]
            repaired.append(better)
    return total(static_gain(kept.D), *repaired, kept) if repaired else kept


def clear_radius(centre: complex, others: Array, size: float) -> float:
    """Return a distance from `centre` that reaches halfway to the nearest of the other poles."""
    return float(np.abs(others - centre).min() / 2 if len(others) else abs(centre) or size or 1.0)


def _clusters(shaking: Shaking, poles: Array, states: Array, floors: Array) -> list[_Cluster]:
    """Join the poles, and the origin, that are no further apart than shaking moves them."""
    T, nodes = shaking.form.model.A, np.append(poles[states], 0.0)
    gaps, sizes = np.abs(nodes - nodes[:, None]), np.abs(nodes)
    close = np.maximum(np.append(floors[states], 0.0), sizes / GAP)
    is_joined = gaps <= np.maximum(close, close[:, None])
    if not is_joined.all():
        # Shaking is called for only if rounding the Schur form can put a pole between two.
        nearest = nodes[np.where(is_joined, np.inf, gaps).argmin(axis=1)]
        between = (nodes + _OFF_CENTRE * (nearest - nodes))[~is_joined.all(axis=1)]
        if _LEEWAY * reach_of_rounding(T, shaking.given.A, shaking.origin, between).max() >= 1:
            moves = np.append(shaking.pole_moves(shaking.possible)[states], np.inf)
            is_near = gaps <= _LEEWAY * np.minimum(moves, moves[:, None])
            if is_near[-1].sum() == 2:
                # A lone pole shows no scatter, so it is an integrator only if that is likely.
                moves = np.append(shaking.pole_moves(shaking.likely)[states], np.inf)
                is_near[-1] = is_near[:, -1] = is_near[-1] & (sizes <= _LEEWAY * moves)
            is_joined |= is_near
            _doubt_count(0j, shaking.origin, 0, shaking.count_unresolved())
    labels, clusters = strong_components(is_joined), []
    for label in np.unique(labels[:-1]):
        own = states[labels[:-1] == label]
        if poles[own].imag.max() < 0:
            continue
        is_complex = poles[own].imag.min() > 0
        centre = poles[own].mean() if is_complex else poles[own].real.mean() * (label != labels[-1])
        scatter = np.abs(poles[own] - centre).max()
        size = max(np.abs(T[np.ix_(own, own)]).max(), GAP * scatter)
        radius = max(clear_radius(centre, np.delete(poles, own), size), 3 * scatter)
        own = np.union1d(own, own + is_complex)
        clusters.append(_Cluster(own, complex(centre), radius))
    return clusters


def _gain_levels(shaking: Shaking, clusters: list[_Cluster]) -> list[_Levels]:
    form, points = shaking.form, np.concatenate([cluster.views for cluster in clusters])
    given = probe(form, points, shaking.origin)
    own_error = np.abs(given.transformed - given.values)
    visible = _PLAINLY_VISIBLE * term_sizes(form.model, points) + ENTRY_ROUNDING * given.terms
    noise = np.minimum(HIDDEN_ROUNDINGS * given.noise + _LEEWAY * own_error, visible)
    plain = visible + own_error / _PLAINLY_VISIBLE + HIDDEN_ROUNDINGS * given.noise
    dominant = _DOMINANT * np.abs(given.values) + SHAKE * given.noise
    levels = np.stack([noise, plain, dominant], axis=1)
    return [_Levels(*views.max(axis=0)) for views in np.split(levels, len(clusters))]


def _above(term: Realization, cluster: _Cluster, limit: Array) -> Realization:
    """Move a cluster of poles to the left, and drop the states whose gain is below `limit`."""
    shift = cluster.centre.real + cluster.radius
    outputs, inputs = channel_gains(np.maximum(limit, EPS * limit.max()))
    balancing = Balancing(term.shifted(-shift).with_channel_gains(1 / outputs, 1 / inputs))
    # A Hankel value is half the peak gain of its state.
    order = int(np.sum(2 * balancing.values > 1))
    if order == term.order:
        return term
    order -= order % 2 * bool(cluster.centre.imag)
    return schur_form(balancing.reduce(order).with_channel_gains(outputs, inputs).shifted(shift))


def _stays_together(cluster: _Cluster, shaking: Shaking) -> bool:
    """Tell whether the shaken poles stay well within the cluster, so that copies compare."""
    moves = shaking.pole_moves(shaking.likely)[cluster.states]
    return bool(_LEEWAY * moves.max() < cluster.radius)


def _surviving(plain: Realization, cluster: _Cluster, shaking: Shaking, sure: float) -> Realization:
    """Realize the modes of a cluster that survive shaking; the `plain` ones stay in any case."""
    _, centre, radius = cluster
    multiplicity = 2 if centre.imag else 1
    count = len(cluster.states) // multiplicity
    likely = possible = Projected(shaking.likely, centre, radius, count)
    if shaking.possible is not shaking.likely:
        possible = Projected(shaking.possible, centre, radius, count)
    A, B, C = likely.minimal(HIDDEN_ROUNDINGS)
    generous, strict = likely.minimal(SURELY_ZERO, zeros=SURELY_ZERO), possible.minimal(sure)
    orders = len(A), len(generous[0]), len(strict[0])
    least, most = (max(plain.order, multiplicity * end(orders)) for end in (min, max))
    _doubt_count(centre, shaking.origin, least, most)
    if multiplicity * len(A) <= plain.order:
        return plain
    A = A + centre * np.eye(len(A))
    if centre.imag:
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        B, C = np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag])
    modes = Realization(A.real, B.real, C.real, plain.D)
    return schur_form(modes.with_state_units(response_units(modes, np.abs(cluster.views))))


def _doubt_count(centre: complex, origin: float, least: int, most: int) -> None:
    if least == most:
        return
    place = origin + (centre if centre.imag else centre.real)
    doubt(
        COUNT,
        most - least,
        f"rounding decides whether {least} or {most} poles at {place:.4g} are kept: some are "
        "hidden, or nearly so. If they are hidden, give the model without them; if it was "
        "converted by another program, give the original state-space model.",
    )


def _doubt_pole_of_a_loop(cluster: _Cluster, shaking: Shaking, is_dropped: bool) -> None:
    """Far below its bandwidth, a loop's gain can pin a pole to a zero, or next to the origin."""
    form, (states, _, radius) = shaking.form, cluster
    poles = eigenvalues(form.model.A)
    mean = poles[states].real.mean()
    state = states[np.abs(poles[states].real).argmax()]
    block = form.block(state)
    is_slow = _HIGH_GAIN * abs(poles[state]) < np.abs(poles[block]).max()
    if not is_slow or form.source.A[block, block].all():
        return
    if is_dropped and mean > 0 and (STIFF * mean > radius or _is_off_origin(cluster, shaking)):
        doubt(
            "pinned",
            0.0,
            f"a slow unstable pole, {abs(poles[state]):.1e} from {shaking.origin:.0f}, lies on a "
            "zero to within rounding, and is dropped as hidden. If the high gain of a loop has put "
            "it there, the model is unstable; if it is hidden, give the model without it.",
        )
    elif _is_off_origin(cluster, shaking):
        doubt_integrator(-poles[state].real)


def _is_off_origin(cluster: _Cluster, shaking: Shaking) -> bool:
    """Tell whether the sum of the poles around the origin survives shaking, however small it is."""
    trace = eigenvalues(shaking.form.model.A)[cluster.states].real.sum()
    if cluster.centre or not trace:
        return False
    return bool(SHAKE * abs(trace) > HIDDEN_ROUNDINGS * shaking.trace_move(len(cluster.states)))


def _nilpotent(model: Realization) -> Realization:
    """Put poles that are scattered around zero back there, a null vector at a time."""
    for done in range(model.order):
        rotation = la.block_diag(np.eye(done), np.linalg.svd(model.A[done:, done:])[2][::-1])
        model = model.projected(rotation, rotation.T)
        model.A[done:, done] = 0.0
    return model
