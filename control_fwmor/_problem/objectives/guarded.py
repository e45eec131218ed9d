"""Keep a loop stable and its sensitivity low, which a small weighted error does not ensure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._linalg.doubts import own_doubts
from ..._methods.protocol import Outcome, Solver
from ..._methods.sampled.levenberg import ROUGH_TOL
from ..._methods.sampled.multistart import Effort, Multistart
from ..._methods.tameness import tidied
from ..loops.costs import LoopResponse
from ..loops.loop import Loop
from ..loops.sensitivity import MOST_GROWTH, SensitivityWatch
from ..measures.weighted_norm import WeightedNorm, continuous_image
from .in_closed_form import InClosedForm
from .on_samples import OnSamples
from .on_the_loop import OnTheLoop
from .ready_models import balanced_starts
from .stable_loop import StableLoop
from .stable_part import StablePart

_LESS_SENSITIVE = "the least error more than doubles the sensitivity peak, so this model was taken"
_STABILISED = "the least errors make the loop unstable, so the least change of the loop was sought"
# Any stable loop will do, and most starts that fail do so in the same way.
_RESCUE_EFFORT = Effort(reach=1, width=2, steps=(10, 40), passes=2, shaken=0, budget=600)


class Guarded(Solver):
    """An optimiser whose loops are stabilised and, under a `watch`, kept robust."""

    monotone = True

    def __init__(
        self, inner: Solver, weighted: InClosedForm | OnSamples, acceptance: StableLoop
    ) -> None:
        super().__init__(inner.settings)
        self._inner, self._weighted, self._acceptance = inner, weighted, acceptance
        self._part, self._full = weighted.part, acceptance.full
        self._rescued: set[int] = set()

    def reduce(self, orders: Sequence[int]) -> list[Outcome]:
        outcomes = dict(zip(orders, self._inner.reduce(orders), strict=True))
        for order, outcome in outcomes.items():
            if (watch := self._acceptance.watch) and watch.is_doubled(self._loop(outcome)):
                outcomes[order] = self._safest(order, outcome, watch)
        unstable = [r for r in orders if not self._acceptance.accepts(outcomes[r].model)]
        if unstable and continuous_image(self._part.parts) is not None:
            outcomes |= self._stabilised({order: outcomes[order] for order in unstable})
        return [outcomes[order] for order in orders]

    def orders_to_try(self, error: float) -> tuple[int, int]:
        return self._inner.orders_to_try(error)

    def may_reach(self, order: int, error: float) -> bool:
        return self._inner.may_reach(order, error)

    def accepted_orders(self) -> list[int]:
        return [*self._inner.accepted_orders(), *self._rescued]

    def _loop(self, outcome: Outcome) -> Loop:
        return self._acceptance.loop_with(outcome.model)

    def _safest(self, order: int, leader: Outcome, watch: SensitivityWatch) -> Outcome:
        """Take the least error whose peak is within twice the full loop's, or twice the least."""
        others = [*self._inner.candidates(order), *self._for_performance(order)]
        candidates = [leader] + [o for o in others if self._weighted.allows(o.model)]
        errors = np.array(self._weighted.measure.errors(candidates))
        ranked = [candidates[k] for k in errors.argsort(kind="stable") if np.isfinite(errors[k])]
        stable = {loop: o for o in ranked if (loop := self._loop(o)).stable}
        # An exact peak is dear, and most loops are ruled out by a bound.
        bounds = {loop: watch.least_peak(loop) for loop in stable}
        least, full = np.inf, self._full.sensitivity_peak
        for loop in sorted(stable, key=bounds.__getitem__):
            if max(bounds[loop], full) < least:
                least = min(least, loop.sensitivity_peak)
        limit = MOST_GROWTH * max(full, least)
        safe = (
            o
            for loop, o in stable.items()
            if bounds[loop] <= limit and loop.sensitivity_peak <= limit
        )
        if (chosen := next(safe, leader)) is leader:
            return leader
        return replace(chosen, message=_LESS_SENSITIVE, converged=leader.converged)

    def _for_performance(self, order: int) -> Iterator[Outcome]:
        for stable, origin in balanced_starts(self._performance, order):
            model = self._part.scaled.to_plain(stable)
            yield Outcome(model, f"{origin} for the performance weights")

    @cached_property
    def _performance(self) -> StablePart:
        norm = WeightedNorm(self._full.weighting(performance=True))
        with own_doubts():
            return StablePart(self._part.model, norm, self._part.alpha, parts=self._part.parts)

    @cached_property
    def _rescue(self) -> tuple[OnTheLoop, Multistart]:
        cost = LoopResponse(self._full)
        search = OnTheLoop(cost, 2, self._part.alpha, self._part.limits, like_weighted=True)
        settings = replace(self.settings, init=None, tol=ROUGH_TOL)
        solver = search.optimiser(settings, [])
        solver.effort = _RESCUE_EFFORT
        return search, solver

    def _stabilised(self, unstable: dict[int, Outcome]) -> dict[int, Outcome]:
        """Search on the closed loop itself, where no step leaves the stabilising controllers."""
        (search, solver), scaled = self._rescue, self._part.scaled
        for outcome in unstable.values():
            search.more_starts.append(
                (search.embedded(scaled.from_plain(outcome.model)), outcome.start)
            )
        orders = [*unstable]
        outcomes = solver.reduce(orders)
        found = {}
        for order, outcome in zip(orders, outcomes, strict=True):
            model = tidied(scaled.to_plain(search.stable_part(outcome.model)))
            if search.acceptance.accepts(outcome.model) and self._acceptance.accepts(model):
                found[order] = Outcome(model, outcome.start, _STABILISED, outcome.converged)
        self._rescued.update(solver.accepted_orders())
        return found
