"""Tell the weights of a generalised plant from its feedback loop.

A mode that the controller cannot see or cannot move is no pole of the loop, however slow it is.
One that grows stays with the loop, which no controller then stabilises: no weight has such a pole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._linalg.dense.scaling import connected_states, equilibrated
from ..._linalg.dense.schur import eigenvalues, response, separate
from ..._linalg.dense.timescales import SCHUR_ROUNDING, triangular
from ..._linalg.doubts import own_doubts
from ..._linalg.realization import Array, Realization, decay_rates
from ..measures.weighted_norm import ON_THE_AXIS
from ..poles.split import split

# How far a change of coordinates may have moved an integrator, relative to the largest entry.
_MIXING_ROUNDING = 10 * SCHUR_ROUNDING


class Weights(NamedTuple):
    """The poles that no controller moves, and how many of them are on the boundary."""

    poles: Array
    undamped: int


def without_weights(feedback: Realization, discrete: bool) -> tuple[Realization, Weights]:
    """Return the channel from `u` to `y` with only the modes that belong to its loop."""
    is_connected = connected_states(feedback)
    hidden = feedback.restricted(~is_connected).A
    poles = np.linalg.eigvals(hidden).astype(complex)
    rounding = SCHUR_ROUNDING * np.abs(hidden).max(initial=0.0)
    decays = decay_rates(poles, discrete)
    # Rounding scatters a double integrator to both sides.
    scatter = -decays.min(initial=0.0)
    if scatter > ON_THE_AXIS * np.abs(hidden).max(initial=0.0):
        return feedback, Weights(poles[:0], 0)
    undamped = int(np.count_nonzero(decays <= rounding + 2 * scatter))
    channel, mixed_in = _without_slow_hidden_modes(feedback.restricted(is_connected), discrete)
    return channel, Weights(np.append(poles, mixed_in), undamped + len(mixed_in))


def _without_slow_hidden_modes(model: Realization, discrete: bool) -> tuple[Realization, Array]:
    """Find the integrating weights that a change of coordinates has mixed with the plant."""
    poles = np.linalg.eigvals(model.A).astype(complex)
    near = ON_THE_AXIS * np.abs(poles - discrete).max(initial=0.0)
    is_slow = np.abs(decay_rates(poles, discrete)) <= near
    if not is_slow.any():
        return model, poles[:0]
    rounding = min(_MIXING_ROUNDING * np.abs(equilibrated(model).A).max(), near)
    with own_doubts():
        parts = split(model, discrete, alpha=discrete - rounding)
    left = np.abs(decay_rates(parts.kept_poles, discrete)) <= near
    growing = np.count_nonzero(decay_rates(poles, discrete) < -near)
    if parts.order == model.order or np.count_nonzero(~left) < growing:
        return model, poles[:0]
    hidden = poles[is_slow]
    for pole in parts.kept_poles[left][: len(hidden)]:
        hidden = np.delete(hidden, np.abs(hidden - pole).argmin())
    slowest = np.argsort(decay_rates(hidden, discrete))[: model.order - parts.order]
    return parts.joined(), hidden[slowest]


def undamped_and_rest(
    closed: Realization, count: int, discrete: bool
) -> tuple[Realization, Realization]:
    """Write a stable loop with `count` undamped weights as two Schur forms, less I if discrete."""
    form = triangular(equilibrated(closed.shifted(-float(discrete)))).model
    decays = decay_rates(eigenvalues(form.A) + discrete, discrete)
    return separate(form, decays <= np.append(-np.inf, np.sort(decays))[count])


def is_cancelled(undamped: Realization, rest: Realization) -> bool:
    """Tell whether the loop has zeros on the undamped poles, so that their term is rounding."""
    poles, others = eigenvalues(undamped.A), eigenvalues(rest.A)
    distances = np.abs(poles[:, None] - others).min(axis=1) if rest.order else np.ones(len(poles))
    term = np.abs(response(undamped, poles + distances)).max(initial=0.0)
    size = np.abs(response(rest, np.append(poles + distances, np.abs(others)))).max(initial=0.0)
    return bool(term <= ON_THE_AXIS * size)
