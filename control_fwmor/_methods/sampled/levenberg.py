"""A damped Newton descent that keeps its poles stable and its grid true."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._linalg.realization import EPS, Array, Realization
from .calculus.newton import Newton
from .resizing import balanced
from .terms.criterion import Criterion, are_stable
from .terms.evaluation import Evaluation, Stage
from .terms.grids import grid_for
from .terms.poles import is_slow

Tick = Callable[[Evaluation], None]

# The drift of the poles beyond which stability is checked and the grid renewed.
_MOST_DRIFT = 0.7
# Up to this drift, an integral's error is far below a barrier's bias.
_EXACT_DRIFT = 0.05
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-12, 1e9
# A step that keeps less than the first share of its promise has ended on the barrier's wall, and
# is refused. One below the second is corrected, at most so often.
_POOR_STEP, _GOOD_STEP, _CORRECTIONS = 0.15, 0.6, 2
# A correction beyond this share of the step is no second-order term.
_LONGEST_CORRECTION = 0.7
# The pace of a descent is judged, and its D-scales are held, over so many steps.
_PATIENCE, _STEPS_PER_SCALING = 5, 3
# A peak can hide between the nodes of a grid that is kept for more steps than this.
_STEPS_PER_GRID = 15
# So many steps that gain too little end a descent, whatever their grids promised.
_STALL = 20
# A descent may let its nodes slide at its end, or after so many steps if that promises this many
# times as much.
_CRAWL, _WORTH_SLIDING = 25, 4.0
# The gain of a step below which a descent that need only be rough ends.
ROUGH_TOL = 1e-3
# The first-order condition holds where a step under this light damping would gain less than this.
_LIGHT_DAMPING, _STATIONARY_GAIN = 1e-4, 1e-4
# The same at a peak, which the last barrier shifts by about as much.
_STATIONARY_PEAK = 1e-3
# A light damping is raised by the first of these with which a step can be solved for.
_DAMPING_FACTORS = 10.0 ** np.arange(7)
# The logarithm of the excess gain at which a cost is taken to have no minimum.
_RUNAWAY = -np.log(EPS) / 2


@dataclass
class _Pace:
    """The budget of one run, and what each of its steps has gained."""

    steps: int
    tol: float
    target: float
    gains: list[float] = field(default_factory=list)
    confirmed: list[float] = field(default_factory=list)

    @property
    def is_final(self) -> bool:
        return self.tol < 2 * _STATIONARY_GAIN

    @property
    def notable_gain(self) -> float:
        return max(_STATIONARY_GAIN, _PATIENCE * self.tol)

    @property
    def recent(self) -> float:
        return sum(self.gains[-_PATIENCE:]) / _PATIENCE if len(self.gains) >= _PATIENCE else np.inf

    @property
    def has_stalled(self) -> bool:
        """Whether many steps have gained no more than a few should, on whatever grids."""
        return len(self.confirmed) >= _STALL and sum(self.confirmed[-_STALL:]) < _STALL * self.tol

    def correct(self, first: int, gain: float) -> None:
        """Spread what a new grid confirms of the steps since `first` over them."""
        self.confirmed += [gain / max(len(self.gains) - first, 1)] * (len(self.gains) - first)

    def is_spent(self, merit: float) -> bool:
        """Gains mostly fall, so a target is out of reach if the present ones would not do."""
        left = self.steps - len(self.gains)
        return left <= 0 or merit - left * max([self.recent, *self.gains[-1:]]) > self.target


class Descent:
    """One stable candidate on its way down; `run` takes it further.

    Attributes
    ----------
    at : Evaluation
        The candidate, on a grid that was made for it.
    history : list of (float, float)
        The cost on the grid and the optimality residual before each step.
    has_settled : bool
        Whether the last run ended for want of a gain, and not of steps.
    first_merit : float
        That with which it ended the first stage of its race.
    """

    def __init__(
        self,
        criterion: Criterion,
        model: Realization,
        poles: list[Array],
        stage: Stage,
        origin: str,
    ) -> None:
        self.origin, self.has_settled, self.first_merit = origin, False, np.inf
        self.history: list[tuple[float, float]] = []
        self.restart(criterion, model, poles, stage)

    def restart(
        self, criterion: Criterion, model: Realization, poles: list[Array], stage: Stage
    ) -> None:
        self.criterion, self._poles, self._moved, self._slides = criterion, poles, 0.0, False
        self._damping, self._length, self._drift = _FIRST_DAMPING, 1.0, _MOST_DRIFT
        at = Evaluation(grid_for(criterion, poles), model, stage, watched=self._watched(poles))
        self.at = self._anchor = at.rescaled()

    def frozen(self) -> Descent:
        """Return a copy, which stays where this one is now."""
        other = copy.copy(self)
        other.history = []
        return other

    def stationarity(self, tol: float) -> tuple[bool, float]:
        """Tell whether the first-order condition holds, and give its residual.

        At a peak, that is the condition on all that are level, with the barrier's multipliers.
        """
        promise, residual = self._promise(self.at, _LIGHT_DAMPING)
        least = _STATIONARY_GAIN if self.criterion.is_smooth else _STATIONARY_PEAK
        return promise <= max(least, _PATIENCE * tol), residual

    def _promise(self, at: Evaluation, damping: float = _LIGHT_DAMPING**2) -> tuple[float, float]:
        if self._is_at_floor(at):
            return 0.0, 0.0
        with contextlib.suppress(np.linalg.LinAlgError):
            newton = Newton(at, is_exact=False)
            # Next to an active limit, rounding in the Hessian can exceed a light damping.
            for factor in _DAMPING_FACTORS:
                with contextlib.suppress(np.linalg.LinAlgError):
                    return newton.step(damping * factor)[1], newton.residual
        return np.inf, np.inf

    def run(self, stage: Stage, steps: int, tol: float, tick: Tick, target: float = np.inf) -> None:
        """Descend until a step gains less than the share `tol`, or `target` is out of reach."""
        # Under a lighter barrier, Newton's step overshoots the wall by the ratio of the weights.
        self._length = min(1.0, stage.smoothing / self.at.stage.smoothing)
        if stage != self.at.stage or not self.history:
            self.at = self._rebalanced(self.at.in_stage(stage).with_peaks())
        self._damping, self.has_settled = min(self._damping, _FIRST_DAMPING), False
        pace, review = _Pace(steps, tol, target), _CRAWL
        if self._slides:
            with contextlib.suppress(np.linalg.LinAlgError):
                self.at = self.at.sliding()
        while not (self.has_settled or pace.is_spent(self.at.merit)):
            taken = len(pace.gains)
            try:
                self.has_settled = self._settles(pace, tick)
            except np.linalg.LinAlgError:
                # The last sure candidate stands, and `stationarity` judges it.
                self.has_settled = True
                break
            if len(pace.gains) == taken:
                # A thinned grid may put the target out of reach, and then no step is tried.
                break
            if pace.is_final and (self.has_settled or len(pace.gains) >= review):
                review = len(pace.gains) + _CRAWL
                # Nodes that slide can also lower the barrier's bias, which is no gain.
                if self._begins_to_slide(max(tol, stage.smoothing**1.5)):
                    self.has_settled, pace.confirmed = False, []
        self._slides, self.at = self.at.grid.slides, self.at.fixed()

    def _begins_to_slide(self, gain: float) -> bool:
        """Steps with sliding nodes are costly, so they must promise more than `gain`."""
        if self.at.grid.slides or not self.criterion.may_slide:
            return False
        with contextlib.suppress(np.linalg.LinAlgError):
            sliding = self.at.sliding()
            promise = self._promise(sliding)[0]
            if gain < promise < np.inf and (
                self.has_settled or promise > _WORTH_SLIDING * self._promise(self.at)[0]
            ):
                self.at, self._damping = sliding, min(self._damping, _LIGHT_DAMPING)
        return self.at.grid.slides

    def _settles(self, pace: _Pace, tick: Tick) -> bool:
        """Step on one grid, renew it, and tell whether nothing is left to gain."""
        first = len(pace.gains)
        at, poles, settled = self._on_one_grid(pace, tick)
        if at is self._anchor:
            return settled
        gain = self._renew(at, poles)
        pace.correct(first, gain)
        # What the old grid hid is worth more steps only above the barrier's own bias.
        bias = _PATIENCE * pace.tol + (not self.criterion.is_smooth) * at.stage.smoothing / 2
        hidden = max(np.log(self.at.norm / at.norm), self.at.violation - at.violation)
        settled &= gain > 0 and not hidden > bias
        if settled and pace.is_final:
            # A long, flat valley shows only under still lighter damping.
            settled = self._promise(self.at)[0] <= pace.notable_gain
        return settled or pace.has_stalled

    def _is_at_floor(self, at: Evaluation) -> bool:
        return at.norm <= self.criterion.floor and not at.violation

    def _on_one_grid(self, pace: _Pace, tick: Tick) -> tuple[Evaluation, list[Array] | None, bool]:
        """Step while the grid holds; give the poles if known, and whether it has settled."""
        first, effects = len(pace.gains), None
        # After a refusal, the thin grid may have been at fault.
        at = self._anchor = self.at.thinned() if self._drift > _MOST_DRIFT / 2 else self.at
        last = first + _STEPS_PER_GRID if at.stage.moves_scales else np.inf
        while len(pace.gains) < last and not pace.is_spent(at.merit):
            if not np.isfinite(at.merit) or self._is_at_floor(at) or at.gain_excess > _RUNAWAY:
                return at, None, True
            tick(at)
            newton = Newton(at, effects if 2 * at.norm > self.at.norm else None, pace.is_final)
            effects = newton.effects
            trial, poles = self._step(newton, pace.tol)
            self.history.append((at.norm, newton.residual))
            pace.gains.append(0.0 if trial is None else at.merit - trial.merit)
            if trial is None:
                return at, None, True
            at = trial
            if poles is not None:
                return at, poles, False
            if len(pace.gains) - first >= _PATIENCE and pace.recent < pace.tol:
                return at, None, True
            if not (at.stage.moves_scales or len(pace.gains) % _STEPS_PER_SCALING):
                at = at.rescaled()
        return at, None, False

    def _step(self, newton: Newton, tol: float) -> tuple[Evaluation | None, list[Array] | None]:
        """Return a better candidate, with its poles if it has left the grid behind."""
        growth, is_refused, length = 3.0, False, self._length
        while self._damping < _MOST_DAMPING:
            with contextlib.suppress(np.linalg.LinAlgError):
                step, promised = newton.step(self._damping)
                if promised < max(tol / 3, 10 * EPS):
                    # The step may be small only because it is damped.
                    if is_refused or self._damping < max(tol / 10, _LEAST_DAMPING):
                        break
                    self._damping /= 10
                    continue
                trial, quality = self._tried(newton, length * step)
                if trial is not None and quality > _POOR_STEP:
                    is_near = trial.drift_from(self._anchor) <= self._drift
                    poles = None if is_near else self.criterion.moving_poles(trial.model)
                    if poles is None or are_stable(*poles):
                        factor = max(0.2, 1 - (2 * quality - 1) ** 3)
                        if length == 1 or factor > 1:
                            self._damping = max(self._damping * factor, _LEAST_DAMPING)
                        self._length = min(1.0, length * (3 if quality > _GOOD_STEP else 1))
                        return trial, poles
            # Damping hardly shortens a step towards the barrier's wall, where it is stiff.
            length /= 1 if self.criterion.is_smooth else 2
            self._damping *= growth
            growth, is_refused = 1.5 * growth, True
        return None, None

    def _tried(self, newton: Newton, step: Array) -> tuple[Evaluation | None, float]:
        """Take a step, corrected if it disappoints; return the share of the promise it keeps."""
        at, best, quality, taken, promised = newton.at, None, -np.inf, step, newton.promise(step)
        for _ in range(1 + _CORRECTIONS):
            if best is not None:
                correction = newton.correction(taken, best)
                if not newton.length(correction) < _LONGEST_CORRECTION * newton.length(step):
                    break
                taken = step + correction
            if (trial := newton.moved(taken)) is None:
                break
            gain = at.penalty + at.wildness - trial.penalty - trial.wildness
            kept = (gain - np.expm1(2 * (trial.cost - at.cost)) / 2) / promised
            if not kept > quality:
                break
            best, quality = trial, kept
            if quality > _GOOD_STEP:
                break
        return best, quality

    def _renew(self, at: Evaluation, poles: list[Array] | None) -> float:
        """Compare the new candidate with the last sure one on a grid for both; return its gain."""
        criterion = self.criterion
        # Only an integral needs a new grid for poles that have hardly moved.
        keeps_grid = poles is None and criterion.p != 2
        if poles is None and not (keeps_grid or criterion.is_smooth):
            self._moved += at.drift_from(self._anchor)
            keeps_grid = self._moved < _EXACT_DRIFT
        poles = criterion.moving_poles(at.model) if poles is None else poles
        keeps_grid = keeps_grid and self.at.grid.reaches_beyond(poles)
        self._moved *= keeps_grid
        if not are_stable(*poles):
            self._damping, self._drift = max(100 * self._damping, _FIRST_DAMPING), 0.0
            return 0.0
        grid = self.at.grid if keeps_grid else grid_for(criterion, poles, self._poles)
        watched = self._watched(poles, self._poles)
        new, old = at.on(grid, watched), self.at
        new = (new if keeps_grid else new.rescaled()).with_peaks(old)
        old = old.on(new.grid, watched)
        old = old if keeps_grid else old.rescaled()
        if not new.merit <= old.merit:
            self.at, self._drift = old, self._drift / 3
            self._damping = max(10 * self._damping, _FIRST_DAMPING**2)
            return 0.0
        self._drift = min(1.5 * self._drift + _MOST_DRIFT / 100, _MOST_DRIFT)
        self.at, self._poles = self._rebalanced(new), poles
        return max(old.merit - new.merit, EPS)

    def _watched(self, *candidates: list[Array]) -> tuple[int, ...]:
        criterion = self.criterion
        return tuple(
            k
            for k, loop in enumerate(criterion.loops)
            if loop.plant is not None and any(is_slow(criterion, p[k]).any() for p in candidates)
        )

    def _rebalanced(self, at: Evaluation) -> Evaluation:
        with contextlib.suppress(np.linalg.LinAlgError):
            if at.free.order > 1 and np.isfinite(at.merit) and (free := balanced(at)):
                return at.with_model(self.criterion.form.with_free_part(at.model, free))
        return at
