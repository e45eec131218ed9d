"""The damped Newton (Levenberg-Marquardt) iteration, for any form of the model."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Generic, Protocol, TypeVar, cast

import numpy as np

from ..._linalg.realization import TINY, Array, Realization
from ..tameness import merit, ridge_for, size_allowance

# Damping, in units of the cost per squared relative step.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.1, 1e-10, 1e12
# The first damping of a descent that starts beside its minimum.
_POLISH_DAMPING = 0.01
# A descent is abandoned when this many more gains like its last would not reach the best score.
PATIENCE = 4.0
# Below this damping a step is as good as undamped, so a small one shows convergence.
_LIGHT_DAMPING = 1e-4
# The ridge follows the cost, so the tame stage cannot settle to a smaller share than this.
_TAME_TOL = 1e-6
# A fit whose ridge is within this share of the one that its cost calls for can be judged by it.
_SETTLED_RIDGE = 0.2
# The shares of its promise above which a step lowers the damping, and below which it raises it.
_GOOD_STEP, _POOR_STEP = 0.7, 0.25
# A size that grows by this factor, while the cost falls by less than this share, is diverging.
_DRIFT_GROWTH, _DRIFT_GAIN = 1.1, 2e-3
# Full Newton steps: their damping, and the residual at which rounding takes over.
_NEWTON_DAMPING, _ROUNDING_RESIDUAL = 1e-8, 1e-11


class Fit(Protocol):
    """A stable model whose linear parameters are optimal."""

    cost: float
    size: float
    noise: float
    ridge: float

    def realization(self) -> Realization: ...


F = TypeVar("F", bound=Fit)
F_co = TypeVar("F_co", bound=Fit, covariant=True)


class LocalModel(Protocol[F_co]):
    """A quadratic model of the cost around a fit."""

    gradient: Array

    @property
    def residual(self) -> float: ...

    def solve(self, damping: float) -> tuple[Array, float]: ...

    def take(self, step: Array, ridge: float) -> F_co: ...


class Stop(enum.Enum):
    """Why a descent ended."""

    CONVERGED = "reached a local optimum"
    TAME = (
        "reached the best tame model: the little error that is left to gain needs a pole at the "
        "stability boundary or at infinity, or huge gains where the error does not count"
    )
    ROUNDING = "reached a local optimum, as far as rounding can tell"
    STALLED = "no step lowers the error, yet the model is not stationary"
    BUDGET = "the iteration limit was reached; raise `maxiter`"
    BEHIND = "fell behind a better candidate"


@dataclass
class DescentResult(Generic[F]):
    """Where a descent ended, with the error and the optimality residual along the way."""

    fit: F
    stop: Stop = Stop.BUDGET
    history: list[tuple[float, float]] = field(default_factory=list)
    damping: float = _FIRST_DAMPING


def score(fit: Fit, tame: bool = True) -> float:
    """Rank fits. The rounding error is added, so that no descent gains by increasing it."""
    cost = fit.cost + fit.noise
    return merit(cost, fit.size) if tame else cost


def descend(
    fit: F,
    expand: Callable[[F], LocalModel[F]],
    steps: int,
    tol: float,
    *,
    tame: bool = True,
    damping: float = _FIRST_DAMPING,
    rival: float = np.inf,
    largest: float = np.inf,
    tick: Callable[[], None] | None = None,
) -> DescentResult[F]:
    """Lower the score until a step would gain less than the share `tol` of it.

    It gives up on a fit that will not catch up with the score `rival`, or that outgrows the
    size `largest`. With `tick`, it keeps a history and calls that at each step.
    """
    result = DescentResult(fit, damping=damping)
    for iteration in range(steps + 1):
        if iteration == steps and tick is None:
            break
        local = expand(fit)
        if tick is not None:
            result.history.append((float(np.sqrt(fit.cost)), local.residual))
            tick()
        if not local.gradient.size or fit.cost <= fit.noise:
            result.stop = Stop.ROUNDING if local.gradient.size else Stop.CONVERGED
            break
        if iteration == steps:
            break
        # The first step is heavily damped, so twice as many later ones may make up for it.
        needed = (score(fit, tame) - rival) / (1 + PATIENCE * (1 if iteration else 2))
        trial, damping, stop = _step(fit, local, damping, tol, needed, tame)
        if trial is None:
            result.stop = stop
            break
        if trial.size > largest:
            result.stop = Stop.TAME
            break
        gain = score(fit, tame) - score(trial, tame)
        result.fit = fit = trial
        result.damping = damping
        if gain < needed:
            result.stop = Stop.BEHIND
            break
    return result


def _step(
    fit: F,
    local: LocalModel[F],
    damping: float,
    tol: float,
    needed: float,
    tame: bool,
) -> tuple[F | None, float, Stop]:
    """Find a step that promises the gain `needed` and lowers the score, or say why not."""
    current = score(fit, tame)
    ridge = ridge_for(current, fit.size) if tame else 0.0
    settled = abs(ridge - fit.ridge) <= _SETTLED_RIDGE * ridge
    rejected = False
    while damping < _MOST_DAMPING:
        try:
            step, predicted = local.solve(damping * current)
            if settled and predicted <= tol * current:
                if rejected:
                    # A loose tolerance is met by a damped step too.
                    is_met = damping < 1 or tol > _TAME_TOL
                    return None, damping, Stop.CONVERGED if is_met else Stop.STALLED
                if damping <= _LIGHT_DAMPING:
                    return None, damping, Stop.CONVERGED
                # The step may be small only because it is damped.
                damping = _LIGHT_DAMPING
                continue
            if predicted < needed:
                return None, damping, Stop.BEHIND
            trial = local.take(step, ridge)
            gain = current - score(trial, tame)
            if gain > 0:
                ratio = gain / max(predicted, TINY)
                factor = 0.2 if ratio > _GOOD_STEP else 1.0 if ratio > _POOR_STEP else 3.0
                return trial, max(damping * factor, _LEAST_DAMPING), Stop.BUDGET
            if predicted <= fit.noise:
                return None, damping, Stop.ROUNDING if damping < 1 else Stop.STALLED
        except np.linalg.LinAlgError:
            pass
        rejected = True
        damping = max(6 * damping, _LIGHT_DAMPING)
    return None, damping, Stop.STALLED


def polish(
    fit: F, expand: Callable[[F], LocalModel[F]], steps: int, tol: float, tick: Callable[[], None]
) -> DescentResult[F]:
    """Minimise the merit of `tameness`, and then the cost itself if the size stays moderate."""
    # Each stage begins at the fit where the one before it ended.
    expand = cast(Callable[[F], LocalModel[F]], lru_cache(maxsize=2)(expand))
    tamed = descend(fit, expand, steps, max(tol, _TAME_TOL), damping=_POLISH_DAMPING, tick=tick)
    left = steps + 1 - len(tamed.history)
    if left <= 0 or tamed.stop is Stop.BUDGET:
        return tamed
    allowance, local = size_allowance(tamed.fit.size), expand(tamed.fit)
    tamest = DescentResult(tamed.fit, Stop.TAME, tamed.history)
    try:
        free = local.take(np.zeros_like(local.gradient), 0.0)
    except np.linalg.LinAlgError:
        return tamest
    if free.size > allowance:
        return tamest
    damping = min(tamed.damping, _FIRST_DAMPING)
    exact = descend(
        free, expand, left, tol, tame=False, damping=damping, largest=allowance, tick=tick
    )
    grows = exact.fit.size > _DRIFT_GROWTH * tamed.fit.size
    drifts = grows and exact.fit.cost > (1 - _DRIFT_GAIN) * tamed.fit.cost
    if exact.stop is Stop.TAME or drifts and exact.stop in (Stop.STALLED, Stop.BUDGET):
        return tamest
    exact.history = tamed.history[:-1] + exact.history
    if exact.stop in (Stop.CONVERGED, Stop.ROUNDING):
        _finish_by_newton(exact, expand, min(4, steps + 1 - len(exact.history)), allowance)
    return exact


def _finish_by_newton(
    result: DescentResult[F], expand: Callable[[F], LocalModel[F]], steps: int, largest: float
) -> None:
    """Take full Newton steps while they cut the residual: the cost is too flat to judge them."""
    local = expand(result.fit)
    for _ in range(steps):
        fit = result.fit
        if not local.gradient.size or local.residual < _ROUNDING_RESIDUAL:
            return
        try:
            trial = local.take(local.solve(_NEWTON_DAMPING * fit.cost)[0], 0.0)
        except np.linalg.LinAlgError:
            return
        if trial.cost > fit.cost + fit.noise or trial.size > largest:
            return
        residual, local = local.residual, expand(trial)
        if local.residual > residual / 2:
            return
        result.fit = trial
        result.history.append((float(np.sqrt(trial.cost)), local.residual))
