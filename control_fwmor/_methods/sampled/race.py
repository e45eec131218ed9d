"""The descents of one order: a few steps from many starts, and more from the best of them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..._linalg.realization import EPS, Realization
from .active_loops import ActiveLoops
from .levenberg import ROUGH_TOL, Descent, Tick
from .stabilising import abscissa, stabilised
from .terms.criterion import are_stable
from .terms.evaluation import Stage
from .terms.poles import slowed

Start = tuple[Realization, str]

# The stage of all entrants, that of the best of them, and those that finish a descent.
STAGES = Stage(0.25, 2.0), Stage(0.03, 6.0), Stage(0.004, 20.0), Stage(0.0005, 100.0)
# The least gain of a step in each finishing stage. It falls far more slowly than the barrier's
# weight, so that a long valley is followed under a heavy barrier, where steps are long.
_FINISHING_TOLS, _COSTLY_STEP = (1.6e-5, 1.2e-5, 8e-6), 12.0
_STAGE_SHARE = 0.7
# Two descents whose merits differ by less are taken for the same minimum.
SAME_MERIT = 1e-4
# A merit this near a record meets it; and how many must in each stage, to decide a race.
_AT_RECORD, _AGREEING = 3 * ROUGH_TOL, (3, 2)
_FIRST_TOL, _SECOND_TOL = 2e-3, 3e-4
# How far a first stage may end behind the record and still win, in the logarithm of the norm. A
# heavy barrier says less about the peak than the H2 norm does about itself.
_FIRST_MARGIN = {True: 0.03, False: 0.08}


def score(descent: Descent) -> float:
    """Estimate the logarithm of the cost once the limits are met, with the price of wildness."""
    at = descent.at
    return float(np.log(at.norm)) + at.wildness + at.stage.price * at.violation


class Race:
    """The local minima that are known at one order, best first."""

    def __init__(self, loops: ActiveLoops, tick: Tick, is_exhaustive: bool) -> None:
        self._is_exhaustive = is_exhaustive
        self._loops, self._tick, self._form = loops, tick, loops.whole.form
        self.minima: list[Descent] = []
        self.best_start: Descent | None = None
        self._is_smooth = loops.whole.is_smooth
        self._stages = STAGES[:1] * 2 if self._is_smooth else STAGES
        # The merits after each smooth stage, and those with which the second one began.
        self._merits: tuple[list[float], list[float]] = [], []
        self._promoted: list[float] = []

    @property
    def score(self) -> float:
        return score(self.minima[0]) if self.minima else np.inf

    @property
    def first_record(self) -> float:
        """The least merit after the first stage."""
        return min(self._merits[0], default=np.inf)

    @property
    def is_decided(self) -> bool:
        """Whether so many starts have ended at the record that more will hardly beat it."""
        return not self._is_exhaustive and any(
            sum(merit < min(merits) + _AT_RECORD for merit in merits) >= needed
            for merits, needed in zip(self._merits, _AGREEING, strict=True)
        )

    def entrant(self, start: Start, must_be_stable: bool = True) -> Descent | None:
        """Begin a descent, if the start can take the form of a candidate."""
        if (model := self._form.admissible(start[0])) is None:
            return None
        with contextlib.suppress(np.linalg.LinAlgError):
            slower = slowed(self._loops.whole, model)
            if slower is not model and are_stable(*self._loops.poles(slower)):
                model = slower
        poles = self._loops.criterion.moving_poles(model)
        if must_be_stable and are_stable(*poles) and not self._loops.are_all:
            poles = self._loops.poles(model)
        if must_be_stable and not are_stable(*poles):
            return None
        poles = [own[np.isfinite(own)] for own in poles]
        with contextlib.suppress(np.linalg.LinAlgError):
            descent = Descent(self._loops.criterion, model, poles, self._stages[0], start[1])
            return descent if descent.at.merit < np.inf else None
        return None

    def entrants(self, starts: Iterable[Start], count: int) -> list[Descent]:
        """Return the best few of the stable starts."""
        stable = [d for start in starts if (d := self.entrant(start)) is not None]
        record = score(self.best_start) if self.best_start else np.inf
        if stable and score(best := min(stable, key=score)) < record:
            best.at = best.at.with_peaks()
            self.best_start = best.frozen() if score(best) < record else self.best_start
        return distinct(stable, count)

    def rescued(self, starts: Iterable[Start], count: int) -> list[Descent]:
        """Stabilise one of the `count` unstable starts that are nearest to stable."""
        allowed = [(m, o) for model, o in starts if (m := self._form.admissible(model)) is not None]
        reaches = np.array([abscissa(self._loops.criterion, model) for model, _ in allowed])
        # Starts that are equally unstable are the same.
        different = np.unique(reaches.astype(np.float32), return_index=True)[1]
        unstable = [k for k in different if 0 <= reaches[k] < np.inf]
        for model, origin in (allowed[k] for k in unstable[:count]):
            criterion = None
            with contextlib.suppress(np.linalg.LinAlgError):
                while criterion is not self._loops.criterion:
                    criterion = self._loops.criterion
                    if (stable := stabilised(criterion, model, self._tick)) is None:
                        break
                    model = stable
                    if descent := self.entrant((model, f"{origin}, stabilised")):
                        return [descent]
        return []

    def run(self, entrants: Sequence[Descent], steps: tuple[int, int], promoted: int) -> None:
        """Each descent gives up as soon as its pace cannot bring it near the record."""
        margin, (firsts, seconds) = _FIRST_MARGIN[self._is_smooth], self._merits
        raced: list[Descent] = []
        for descent in entrants:
            self._descend(descent, 0, steps[0], _FIRST_TOL, self.first_record + margin)
            descent.first_merit = descent.at.merit
            firsts.append(descent.at.merit)
            raced.append(descent)
            if self.is_decided and descent.at.merit < min(firsts) + _AT_RECORD:
                break
        for descent in distinct(raced, promoted + 1, tolerance=SAME_MERIT):
            merit = descent.at.merit
            is_known = any(abs(merit - other) < ROUGH_TOL for other in self._promoted)
            if promoted and not is_known and merit <= self.first_record + margin:
                self._promoted.append(merit)
                self._descend(descent, 1, steps[1], _SECOND_TOL, min(seconds, default=np.inf))
                seconds.append(descent.at.merit)
                promoted -= 1
            self.minima.append(descent)
        self.minima.sort(key=score)

    def finish(self, descent: Descent, steps: int, tol: float) -> None:
        """Take a descent to its minimum."""
        # A cheap step is worth taking for a smaller gain.
        last, patience = len(descent.history) + steps, min(descent.at.work, _COSTLY_STEP)
        for k, stage in enumerate(self._stages[1:], 1):
            own_tol = tol if self._is_smooth else max(tol, _FINISHING_TOLS[k - 1] * patience)
            # Each stage leaves some steps to those after it.
            share = 1.0 if stage is self._stages[-1] else _STAGE_SHARE
            left = int(share * (last - len(descent.history)))
            self._descend(descent, k, max(left, 1), own_tol, np.inf)
        self.minima += [descent] * (descent not in self.minima)
        self.minima.sort(key=score)

    def _descend(self, descent: Descent, stage: int, steps: int, tol: float, target: float) -> None:
        """Run a stage, and again while its result is worse on a loop that it did not see."""
        loops, model = self._loops, descent.at.model
        while True:
            if descent.criterion is not loops.criterion:
                descent.restart(loops.criterion, model, loops.poles(model), self._stages[0])
            descent.run(self._stages[stage], steps, tol, self._tick, target)
            if loops.are_all:
                return
            is_last = stage == len(self._stages) - 1
            poles = loops.look(descent.at.model, self._stages[stage].smoothing / 4, is_last)
            if descent.criterion is loops.criterion:
                return
            # Merits on fewer loops are no records.
            for merits in (*self._merits, self._promoted):
                merits.clear()
            model, target = descent.at.model if are_stable(*poles) else model, np.inf


def distinct(
    descents: Sequence[Descent],
    count: int,
    key: Callable[[Descent], float] = lambda descent: descent.at.merit,
    tolerance: float = EPS**0.5,
) -> list[Descent]:
    """Return the best few, without those that are alike."""
    chosen: list[Descent] = []
    for descent in sorted(descents, key=key):
        if not chosen or key(descent) - key(chosen[-1]) > tolerance:
            chosen.append(descent)
    return chosen[:count]
