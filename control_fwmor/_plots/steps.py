"""Step responses of a loop. Times are in the unit of its period."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from .._linalg.dense.scaling import equilibrated
from .._linalg.realization import Array
from .._problem.loops.loop import Loop
from .._problem.signoff.closed_loops import ClosedLoop
from .._problem.signoff.frequencies import continuous_poles

_STEP_SAMPLES, _MOST_STEP_SAMPLES = 1000, 20_000
# A response has settled once it stays within this share of its swing.
_SETTLED = 0.01
# An oscillation that decays this many times over the span is gone within the first pixels.
_FAST_DECAY = 100


def step_span(full: Sequence[ClosedLoop], others: Sequence[ClosedLoop]) -> float:
    """Return the time in which the full loops settle; the other stable ones may double it."""
    first, second = (
        max(
            (_settling_time(each.loop) * (each.period or 1) for each in loops if each.loop),
            default=0.0,
        )
        for loops in (full, others)
    )
    return 1.2 * min(max(first, second), 2 * first or np.inf) or full[0].period or 1.0


def step_curves(closed: ClosedLoop, span: float) -> tuple[Array, Array]:
    """Return times that resolve the lasting oscillations, and the step response."""
    assert closed.loop is not None
    rates, unit = continuous_poles(closed.poles, closed.period), closed.period or 1.0
    lasting = np.abs(rates.imag[np.abs(rates.real) * span < _FAST_DECAY]).max(initial=0.0)
    count = int(np.clip(3 * lasting * span, _STEP_SAMPLES, _MOST_STEP_SAMPLES))
    times = _spaced(span / unit, count, closed.loop.discrete)
    return times * unit, _step_response(closed.loop, times)


def _step_response(loop: Loop, times: Array) -> Array:
    """Return the diagonal of ``I - S``: each output after a unit step in its own reference."""
    S = equilibrated(loop.blocks(loop.closed)[1])
    n, outputs = S.order, S.shape[0]
    # The input joins the state, so that one matrix takes an exact step of any length.
    M = np.block([[S.A, S.B], [np.zeros((outputs, n)), loop.discrete * np.eye(outputs)]])
    advance = np.linalg.matrix_power(M, int(times[1])) if loop.discrete else la.expm(M * times[1])
    state, readout = np.eye(n + outputs, outputs, k=-n), np.vstack([S.C.T, S.D.T])
    states = state[None]
    while len(states) < len(times):
        states, advance = np.concatenate([states, advance @ states]), advance @ advance
    return 1 - (readout * states[: len(times)]).sum(axis=1)


def _settling_time(loop: Loop) -> float:
    """Return when the response has settled; a slow pole may hardly show."""
    if not len(loop.poles):
        return 0.0
    span = 10 / loop.margins(loop.poles).min() + loop.discrete * len(loop.poles)
    for _ in range(6):
        times = _spaced(span, 300, loop.discrete)
        values = _step_response(loop, times)
        distance = np.abs(values - values[-1]).max(axis=1)
        unsettled = np.flatnonzero(distance > _SETTLED * distance.max())
        if not len(unsettled):
            return 0.0
        span = times[unsettled[-1] + 1]
        if span > times[-1] / 10:
            break
    return float(span)


def _spaced(span: float, count: int, discrete: bool) -> Array:
    if not discrete:
        return np.linspace(0, span, count + 1)
    stride = np.ceil(span / count)
    return np.arange(0, max(span, 10) + stride, stride)
