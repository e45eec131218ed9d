"""The search over starts and neighbouring orders.

No one start wins. Each order races the models that it is given, the best of the orders
above with states taken away, and the best of the orders below with a pole added. An order
that is still well behind the higher ones then gets a wider search.
"""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._linalg.realization import Array, Realization
from ..protocol import Outcome, Settings, Solver
from .active_loops import ActiveLoops
from .levenberg import Descent
from .race import STAGES, Race, Start, distinct, score
from .resizing import grown, shrunk
from .terms.criterion import Criterion
from .terms.evaluation import Evaluation
from .terms.stacks import keep_heap

_TOL, _MAXITER = 1e-7, 1000
# Where steps are costly, a descent gets fewer, so that its work stays below this.
_FINISHING_WORK = 6000.0
# In the logarithm of the norm: minima that are nearer count as one, and an order that is nearer
# to all higher ones has nothing to gain from a wider search.
_CLOSE = 0.01
# The same for any further search at all.
_NO_GAIN = 0.002
# The most that the finishing stages are expected to gain.
_LEFT_TO_FINISH = 0.06
# A random start changes each entry by a share between these powers of ten.
_SHAKE_DECADES = -1.0, 0.3
# By whether a descent has settled, and whether it is stationary.
_ENDINGS = {
    (True, True): "reached a local optimum",
    (True, False): "no step lowers the norm, yet the model is not stationary",
    (False, False): "`maxiter` steps were taken",
}


@dataclass(frozen=True)
class Effort:
    """How widely and how long the search looks.

    Attributes
    ----------
    reach : int
        How many orders above and below each requested one lend it starts.
    width : int
        How many starts enter a race; half as many at an order that only lends.
    steps : (int, int)
        The most steps of all entrants, and then of the best of them.
    passes : int
        How often the orders are walked, downwards and upwards in turn.
    shaken : int
        How many starts of a wider search are random changes of the best models. With none,
        only an order that has no stable model gets a wider search.
    is_exhaustive : bool
        Whether to search on where many starts agree, or higher orders do no better.
    budget : float
        The work for each order that is wanted, in steps of a small problem.
        After it, the minima at hand are finished and no more are sought.
    """

    reach: int = 1
    width: int = 4
    steps: tuple[int, int] = (25, 40)
    passes: int = 3
    shaken: int = 4
    is_exhaustive: bool = False
    budget: float = 1000.0


class Sources(NamedTuple):
    """What an objective knows of good models.

    Attributes
    ----------
    starts : callable
        Gives models for an order. One of a higher order is cut down, one of a lower extended.
    costly_starts : callable
        The same, for a wider search only.
    lower_bounds : callable
        Gives, for each order, a norm that no model can beat.
    random_starts : callable
        Gives models of an order that owe nothing to the others, and race however poor they are.
    """

    starts: Callable[[int], Iterable[Start]]
    costly_starts: Callable[[int], Iterable[Start]] = lambda order: ()
    lower_bounds: Callable[[], Array | None] = lambda: None
    random_starts: Callable[[int], Iterable[Start]] = lambda order: ()


class Multistart(Solver):
    """Minimise a criterion at several orders, which count the free states.

    No model gains from more states than `highest`. `exported` maps a model into the terms of
    the outcomes and of `settings.accept`. `patience` multiplies the budget.
    """

    monotone = True
    effort = Effort()

    def __init__(
        self,
        criterion: Criterion,
        sources: Sources,
        highest: int,
        settings: Settings,
        exported: Callable[[Realization], Realization] = lambda model: model,
        patience: float = 1.0,
    ) -> None:
        super().__init__(settings)
        self.criterion, self._sources, self._highest = criterion, sources, highest
        self._exported = exported
        self._form, self._loops, self._work_left = criterion.form, ActiveLoops(criterion), np.inf
        self._tol, self._patience = settings.tol or _TOL, patience
        self._races: dict[int, Race] = {}
        self._given: dict[int, list[Start]] = {}
        self._offered: dict[int, list[Start]] = {}
        self._lent: dict[tuple[int, int], list[float]] = defaultdict(list)
        self._searched: set[int] = set()
        self._widened: set[int] = set()
        self._stabilised: set[int] = set()
        self._finished: set[Descent] = set()
        self._outcomes: dict[tuple[Descent, int], Outcome] = {}
        self._ranked: dict[int, list[Descent]] = {}
        self._results: dict[int, Outcome] = {}

    def reduce(self, orders: Sequence[int]) -> list[Outcome]:
        if not self._searched.issuperset(orders):
            self._search(orders, len(orders))
        for order in orders:
            self._finish(order)
        return [self._results[order] for order in orders]

    def may_reach(self, order: int, error: float) -> bool:
        if order not in self._searched:
            # Each failure leaves less work for the next order, so that a long climb ends.
            self._search([order], 2 / (2 + len(self._searched)))
        return self._races[order].score <= np.log(error) + _LEFT_TO_FINISH

    def _search(self, orders: Sequence[int], budgets: float) -> None:
        self._work_left = self._budget * budgets
        self._searched.update(orders)
        keep_heap()
        reach, passes = range(-self.effort.reach, self.effort.reach + 1), self.effort.passes
        levels = sorted({min(max(r + step, 0), self._highest) for r in orders for step in reach})
        for done in range(passes):
            for order in levels if done % 2 else levels[::-1]:
                # An order below all wanted ones serves only the lowest of them.
                is_needed = done < passes - 1 or min(orders) <= order <= max(orders)
                if is_needed and not self._is_level(max(order, min(orders)), _NO_GAIN):
                    self._visit(order, wanted=order in orders)
                if done == passes - 1 and order in orders:
                    self._come_down_to(order)
                    self._widen(order)

    def orders_to_try(self, error: float) -> tuple[int, int]:
        """Double the order until a quick search comes near the error, then bisect."""
        bounds = self._sources.lower_bounds()
        low = 0 if bounds is None else min(int(np.sum(bounds > error)), self._highest)

        def within_reach(order: int) -> bool:
            self._work_left = self._budget / 3
            self._visit(order, wanted=False)
            race = self._races[order]
            return (
                race.score <= np.log(error) + (not self.criterion.is_smooth) * STAGES[1].smoothing
            )

        high, stride = low, 1
        while high < self._highest and not within_reach(high):
            low, high, stride = high + 1, min(high + stride, self._highest), 2 * stride
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if within_reach(middle) else (middle + 1, high)
        return high, 1

    def candidates(self, order: int) -> list[Outcome]:
        listed = self._listed(order) if order in self._results else ()
        return [outcome for outcome in listed if outcome is not self._results[order]]

    def accepted_orders(self) -> list[int]:
        return [r for r, race in self._races.items() if any(map(self._is_accepted, race.minima))]

    def _tick(self, stage: str, at: Evaluation) -> None:
        self._work_left -= at.work
        self.settings.progress(stage)

    @property
    def _budget(self) -> float:
        return self.effort.budget * self._patience

    @property
    def _is_spent(self) -> bool:
        return self._work_left < 0

    def _minima(self, order: int) -> list[Descent]:
        return self._races[order].minima if order in self._races else []

    def _is_level(self, order: int, margin: float) -> bool:
        """Tell whether an order does as well as all higher ones, so that little is left to gain."""
        above = [race.score for r, race in self._races.items() if r > order and race.minima]
        own = self._races[order].score if order in self._races else np.inf
        return bool(above) and own < min(above) + margin and not self.effort.is_exhaustive

    def _visit(self, order: int, wanted: bool) -> None:
        """Race the starts that this order has not seen yet."""
        is_done = self._is_spent and self._minima(order)
        lent, given = [] if is_done else list(self._from_neighbours(order, 1)), []
        if order not in self._races:
            tick = partial(self._tick, f"searching order {order + self._form.kept.order}")
            self._races[order] = Race(self._loops, tick, self.effort.is_exhaustive)
            self._given[order] = given = self._fitted(self._sources.starts(order), order)
        self._offered.setdefault(order, []).extend(lent + given)
        race, width = self._races[order], self.effort.width
        width = width if wanted else (width + 1) // 2
        width = min(width, 2) if self._is_spent else width
        if given and any(self._minima(order - step) for step in (1, 2)):
            # A lower order's optimum starts ahead, but often stays at a saddle.
            entrants = race.entrants(given, width // 2) + race.entrants(lent, (width + 1) // 2)
        else:
            entrants = race.entrants(lent + given, width)
        if wanted and not entrants and not race.minima:
            # What failed with more states will hardly succeed with fewer.
            failures = sum(r > order and not self._minima(r) for r in self._stabilised)
            entrants = race.rescued(self._offered.pop(order), width >> failures)
            self._stabilised.add(order)
        race.run(entrants, self.effort.steps, (width + 1) // 2)

    def _widen(self, order: int) -> None:
        """Try the costly starts and the runners-up's, and then random ones."""
        race, effort = self._races[order], self.effort
        is_good = self._is_level(order, _CLOSE) or race.minima and not effort.shaken
        if order in self._widened or is_good or self._is_spent:
            return
        self._widened.add(order)
        costly = self._fitted(self._sources.costly_starts(order), order)
        self._given[order] += costly
        lent = list(self._from_neighbours(order, 2))
        steps = effort.steps, (effort.width + 1) // 2
        entrants = race.entrants(costly, 1)
        if entrants or race.minima:
            # An unstable start may lie in another basin, which a heavy barrier ranks too low.
            race.run(race.rescued(self._given[order], 1), effort.steps, 1)
        else:
            entrants = race.rescued(costly, effort.width)
        race.run(entrants + race.entrants(lent, (effort.width + 1) // 2), *steps)
        self._race_random_starts(order)
        race.run(race.entrants(self._shaken(order), effort.shaken), *steps)

    def _race_random_starts(self, order: int) -> None:
        """Go on until enough of them have ended at the record."""
        race, effort, agreeing = self._races[order], self.effort, 0
        for start in islice(self._sources.random_starts(order), 3 * effort.shaken):
            record = race.first_record
            entrants = [d] if (d := race.entrant(start)) else race.rescued([start], 1)
            race.run(entrants, effort.steps, 1)
            if race.first_record < record - _CLOSE:
                agreeing = 0
            agreeing += any(d.first_merit < race.first_record + _CLOSE for d in entrants)
            if self._is_spent or 2 * agreeing >= effort.shaken:
                return

    def _come_down_to(self, order: int) -> None:
        """Where no start is stable, climb to an order that has one, and walk back from there."""
        top = order
        while top < self._highest and not self._minima(top) and not self._is_spent:
            top += 1
            self._visit(top, wanted=False)
        for level in range(top - 1, order - 1, -1):
            if self._minima(level + 1):
                self._visit(level, wanted=True)

    def _from_neighbours(self, order: int, count: int) -> Iterator[Start]:
        above = [r for r in sorted(self._races) if r > order and self._minima(r)][:2]
        for other in (*above, order - 1, order - 2):
            for lender in distinct(self._minima(other), count, score, _CLOSE):
                lent = self._lent[other, order]
                if all(abs(score(lender) - earlier) > _CLOSE for earlier in lent):
                    lent.append(score(lender))
                    origin = f"the optimum of order {other + self._form.kept.order}"
                    yield from ((model, origin) for model in self._resized(lender.at, order))

    def _resized(self, at: Evaluation, order: int) -> list[Realization]:
        """Return the best models with fewer states, or with one more pole or pair."""
        with contextlib.suppress(np.linalg.LinAlgError):
            if order > at.free.order:
                return list(grown(at, order - at.free.order > 1, (self.effort.width + 1) // 2))
            # The grid of a relative ranks them cheaply, though it is blind to instability.
            allowed = filter(None, map(self._form.admissible, shrunk(at, order)))
            return sorted(allowed, key=lambda m: at.with_model(m).merit)[: self.effort.width]
        return []

    def _fitted(self, starts: Iterable[Start], order: int) -> list[Start]:
        """Bring given models to the order."""
        fitted = []
        for model, origin in starts:
            states = model.order - self._form.kept.order
            if states == order:
                fitted.append((model, origin))
            elif descent := self._races[order].entrant((model, origin), must_be_stable=False):
                models = self._resized(descent.at, order)[: 1 + (states > order)]
                fitted += self._fitted([(resized, origin) for resized in models], order)
        return fitted

    def _shaken(self, order: int) -> Iterator[Start]:
        """Yield more than will enter, as many are unstable."""
        generator = np.random.default_rng([self.settings.seed, order])
        for descent in self._minima(order)[:2] * self.effort.shaken:
            free, size = descent.at.free, 10 ** generator.uniform(*_SHAKE_DECADES)
            A, B, C = (M * (1 + size * generator.normal(size=M.shape)) for M in free[:3])
            model = self._form.with_free_part(descent.at.model, Realization(A, B, C, free.D))
            yield model, "a random start"

    def _finish(self, order: int) -> None:
        """Take the leader to its minimum, and choose the best model that is accepted."""
        race, settings = self._races[order], self.settings
        minima = race.minima
        if minima and not self.criterion.has_limits and not self._is_accepted(minima[0]):
            minima = list(filter(self._is_accepted, minima)) or minima
        finished = [descent for descent in minima if descent in self._finished]
        # The heavy barriers can lead away from a start that was at the optimum.
        for descent in filter(None, [*distinct(minima, self.effort.width, score), race.best_start]):
            record = min(map(score, finished), default=np.inf)
            if descent not in finished and score(descent) < record:
                steps = int(np.clip(_FINISHING_WORK / descent.at.work, _MAXITER / 10, _MAXITER))
                race.finish(descent, settings.maxiter or steps, self._tol)
                finished.append(descent)
        self._finished.update(finished)
        race.minima.sort(key=lambda descent: (descent not in finished, score(descent)))
        below = [self._minima(r)[0] for r in sorted(self._races) if r < order and self._minima(r)]
        self._ranked[order] = race.minima or below[-1:]
        accepted = (outcome for outcome in self._listed(order) if settings.accept(outcome.model))
        self._results[order] = next(accepted, None) or next(self._listed(order))

    def _listed(self, order: int) -> Iterator[Outcome]:
        yield from map(self._outcome, self._ranked[order])
        yield from self._unimproved(order)

    def _unimproved(self, order: int) -> Iterator[Outcome]:
        """Yield the starts as they are, down to a static gain, so that there is always a model."""
        for model, origin in [*self._given[order], (self._form.static(), "a static gain")]:
            model = self._exported(self._form.admissible(model) or model)
            yield Outcome(
                model,
                origin,
                "no descent ends at an acceptable model",
                converged=False,
            )

    def _is_accepted(self, descent: Descent) -> bool:
        return self.settings.accept(self._outcome(descent).model)

    def _outcome(self, descent: Descent) -> Outcome:
        steps = len(descent.history)
        if (descent, steps) not in self._outcomes:
            is_stationary, residual = descent.stationarity(self._tol)
            history = [*descent.history, (descent.at.norm, residual)]
            model, converged = (
                self._exported(descent.at.model),
                descent.has_settled and is_stationary,
            )
            message = _ENDINGS[descent.has_settled, converged]
            outcome = Outcome(model, descent.origin, message, converged, None, history, steps)
            self._outcomes[descent, steps] = outcome
        return self._outcomes[descent, steps]
