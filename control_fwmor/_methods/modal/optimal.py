"""The weighted H2 optimum: search the local minima, polish the best, confirm the error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._linalg.realization import EPS, Realization
from ..modes import Modes, mirrored, modes_of
from ..objective import objective_of
from ..plain import PlainProblem
from ..protocol import Method, Outcome, Settings, measure
from ..starts import describe, random_modes, starting_modes
from ..tameness import MOST_CANCELLATION, cancellation, ridge_for, tidied
from .descent import DescentResult, Stop, polish, score
from .modal_fit import ModalFit
from .modal_step import ModalStep
from .moves import merges_and_splits
from .order_search import SAME_MINIMUM, Effort, LocalMinimum, OrderSearch
from .output_normal import OutputNormalFit, OutputNormalStep, output_normal

_TOL, _MAXITER, _MODAL_STEPS = 1e-10, 300, 150
# Where the best minimum is not accepted: the minima then polished.
_RUNNERS_UP = 6
# With several channels the closest poles need not be the ones that meet, so a few are tried.
_LAST_MERGES = 3
# The share of its score that a minimum of the search may still gain when polished.
_LEFT_TO_POLISH = 0.01
# The closed-form cost is trusted while its rounding error, and its distance from the
# quadrature's, are below this share.
_TRUSTED_SHARE = 1e-3
# Within this factor of its rounding error, the true cost may meet any tolerance.
_NEAR_NOISE = 100
# The interpolation residual of a descent that need not go on in output-normal form.
_FINISHED_RESIDUAL = 1e-7
# Two measured errors tie within this share of each other, or this share of the norm of `G`.
_SAME_ERROR, _ERROR_ROUNDING = 1e-9, 500 * EPS

_NOT_AN_OPTIMUM = "the optima found make the loop unstable, so another candidate was taken"


class _Polished(NamedTuple):
    """The end of a modal descent, and whether the modal form can be trusted there."""

    outcome: Outcome
    trusted: bool


class Optimal(Method):
    """Descend on the true error from the best of many starts."""

    monotone = True
    effort = Effort()

    def __init__(self, problem: PlainProblem, settings: Settings) -> None:
        super().__init__(problem, settings)
        # The input side is eliminated exactly: it should have the weight, or else be the wider.
        outputs, inputs = problem.G.shape
        if problem.has_matrix_input_weight == problem.has_matrix_output_weight:
            self._flipped = outputs > inputs
        else:
            self._flipped = problem.has_matrix_output_weight
        self._tick = partial(settings.progress, "polishing")
        self._tol = _TOL if settings.tol is None else settings.tol
        self._maxiter = _MAXITER if settings.maxiter is None else settings.maxiter
        # For each order that was reduced to: the result, then the other candidates.
        self._seen: dict[int, list[Outcome]] = {}

    @cached_property
    def _search(self) -> OrderSearch:
        problem = self.problem.transposed() if self._flipped else self.problem
        return OrderSearch(objective_of(problem), self.effort, self.settings.progress)

    @property
    def _norm(self) -> float:
        return float(np.sqrt(self._search.objective.energy))

    def reduce(self, orders: Sequence[int]) -> list[Outcome]:
        rivals = {order: list(self._ready_models(order)) for order in orders}
        for run in self._runs(orders):
            self._explore({order: rivals[order] for order in run})
        leaders = {order: self._polished(self._minima(order)[:1]) for order in orders}
        winners = [outcome for order in orders for outcome, _ in leaders[order]]
        measure(self.problem, [o for order in orders for o in rivals[order]] + winners)
        return [self._choose(r, self._gather(leaders[r], rivals[r])) for r in orders]

    def candidates(self, order: int) -> list[Outcome]:
        if order not in self._seen:
            return []
        chosen, *others = self._seen[order]
        distinct = [chosen]
        # A finished descent comes before the minimum that it began at, and so stands for it.
        for outcome in self._allowed(others + self._unpolished(order)):
            errors = np.array([_error(other) for other in distinct])
            if np.all(np.abs(errors - _error(outcome)) > SAME_MINIMUM / 2 * errors):
                distinct.append(outcome)
        return sorted(distinct[1:], key=_error)

    def orders_to_try(self, error: float) -> tuple[int, int]:
        search, highest = self._search, self.problem.highest_order

        def within_reach(order: int) -> bool:
            fits = [minimum.fit for minimum in search.minima.get(order, [])]
            return any(fit.cost <= max(error**2, _NEAR_NOISE * fit.noise) for fit in fits)

        order = 0
        while order < highest and not within_reach(order):
            search.move_up(order, pairs=order + 2 <= highest)
            order += 1
        search.explore(*self._window(order))
        return next(filter(within_reach, range(order)), min(order, max(search.minima))), 1

    def accepted_orders(self) -> list[int]:
        return [
            order
            for order, minima in self._search.minima.items()
            if self._is_acceptable(self._oriented(minima[0].fit.realization()))
        ]

    def _ready_models(self, order: int) -> Iterator[Outcome]:
        """Yield the models that the result must not lose to."""
        yield from (Outcome(*start) for start in self.problem.balanced_models(order))
        if isinstance(self.settings.init, Realization):
            yield Outcome(self.settings.init, describe(self.settings.init))

    def _effort(self, order: int) -> Effort:
        return self.effort.at(order, self._search.objective.outputs)

    def _window(self, order: int) -> tuple[int, int]:
        """Return the lowest and the highest order that shape the result at this one."""
        effort = self._effort(order)
        highest = min(order + effort.headroom, self.problem.highest_order)
        return max(0, order - effort.climb), highest

    def _runs(self, orders: Sequence[int]) -> list[list[int]]:
        """Group ascending orders whose windows overlap."""
        runs = [[orders[0]]]
        for lower, order in pairwise(orders):
            if self._window(order)[0] > self._window(lower)[1]:
                runs.append([])
            runs[-1].append(order)
        return runs

    def _explore(self, rivals: dict[int, list[Outcome]]) -> None:
        search, init = self._search, self.settings.init
        lows, highs = zip(*map(self._window, rivals), strict=True)
        lowest, highest = min(lows), max(highs)
        if 0 < lowest < min(rivals):
            self._offer(modes_of(self.problem.balanced(lowest)), "balanced truncation")
        search.climb(lowest, highest)
        for order, outcomes in rivals.items():
            for outcome in outcomes:
                self._offer(modes_of(outcome.model), outcome.start)
            if init is not None:
                start = starting_modes(self.problem, init, order, self.settings.seed)
                self._offer(start, describe(init))
            generator = np.random.default_rng([self.settings.seed, order])
            for _ in range(self.effort.random_starts):
                self._offer(random_modes(self.problem, order, generator), "a random start")
        search.explore(max(lowest, min(rivals) - self.effort.depth), highest)

    def _offer(self, modes: Modes, origin: str) -> None:
        directions, order = modes.B if self._flipped else modes.C, modes.order
        if order and np.all(np.abs(directions).max(axis=1) > 0):
            minima = self._minima(order)
            cost = score(minima[0].fit) if minima else 0.0
            start = mirrored(modes.shifts), directions
            self._search.offer(start, origin, min(cost, self._search.objective.energy))

    def _minima(self, order: int) -> list[LocalMinimum]:
        return self._search.minima.get(order, [])

    def _polished(self, minima: Sequence[LocalMinimum]) -> list[_Polished]:
        results = []
        for minimum in minima:
            is_thorough = self._effort(minimum.fit.order).is_thorough
            descent = self._modal_descent(minimum.fit)
            fit, (_, residual) = descent.fit, descent.history[-1]
            model = fit.realization()
            cancels = model.order > 0 and cancellation(model) > MOST_CANCELLATION
            finished = residual < _FINISHED_RESIDUAL or descent.stop is Stop.TAME and not cancels
            finished |= not is_thorough and descent.stop is not Stop.STALLED
            trusted = model.order == 0 or finished and fit.noise < _TRUSTED_SHARE * fit.cost
            outcome = self._outcome(descent, tidied(model) if cancels else model, minimum.origin)
            results.append(_Polished(outcome, trusted))
        return results

    def _modal_descent(self, fit: ModalFit) -> DescentResult[ModalFit]:
        if not self._effort(fit.order).is_thorough:
            return polish(fit, ModalStep, self._maxiter, self._tol, self._tick)
        # Some of the budget is left for the output-normal form.
        steps = min(self._maxiter, _MODAL_STEPS)
        best = polish(fit, ModalStep, steps, self._tol, self._tick)
        # A descent that stops short may need two real poles made a pair, or a pair made real.
        while best.stop in (Stop.TAME, Stop.STALLED):
            before = score(best.fit)
            for start in merges_and_splits(best.fit, _LAST_MERGES):
                changed = self._search.descended(start, fit.ridge, score(best.fit))
                if changed and score(changed) <= (1 + _LEFT_TO_POLISH) * score(best.fit):
                    other = polish(changed, ModalStep, steps, self._tol, self._tick)
                    best = min(best, other, key=lambda descent: score(descent.fit))
            if score(best.fit) >= (1 - SAME_MINIMUM) * before:
                break
        return best

    def _descended_output_normal(self, start: Outcome) -> list[Outcome]:
        """Descend from a model in output-normal form; a degenerate start gives no outcome."""
        steps = self._maxiter - start.iterations
        if not start.model.order or steps <= 0:
            return []
        objective = self._search.objective
        cost = min(start.error or 0.0, self._norm) ** 2
        try:
            A, C = output_normal(self._oriented(start.model))
            fit = OutputNormalFit(objective, A, C, ridge_for(cost, 0.0))
            descent = polish(fit, OutputNormalStep, steps, self._tol, self._tick)
            outcome = self._outcome(descent, tidied(descent.fit.realization()), start.start)
        except np.linalg.LinAlgError:
            return []
        outcome.history = start.history + outcome.history[bool(start.history) :]
        outcome.iterations += start.iterations
        measure(self.problem, [outcome])
        return [outcome]

    def _outcome(self, descent: DescentResult, model: Realization, start: str) -> Outcome:
        converged = descent.stop in (Stop.CONVERGED, Stop.TAME, Stop.ROUNDING)
        history, message = descent.history, descent.stop.value
        return Outcome(
            self._oriented(model), start, message, converged, None, history, len(history) - 1
        )

    def _gather(self, leaders: list[_Polished], rivals: list[Outcome]) -> list[Outcome]:
        """Return the finished descents of an order, and the ready models that they must beat."""
        descended = self._finished(leaders)
        best_rival = min(rivals, key=_error, default=None)
        # Where the closed form was too inexact, the descent in output-normal form decides.
        trusted = any(
            leader.trusted or outcome is not leader.outcome and outcome.converged
            for leader in leaders
            for outcome in descended
        )
        lowest = min(map(_error, self._allowed(descended)), default=np.inf)
        if best_rival and not (trusted and lowest <= _error(best_rival) * (1 + _SAME_ERROR)):
            descended += self._descended_output_normal(best_rival)
        for rival in rivals:
            rival.message = "no descent improves on this start"
            rival.converged = any(outcome.converged for outcome in descended)
        return descended + rivals

    def _gather_more(self, order: int) -> list[Outcome]:
        """Return further minima, for when the best model is not accepted."""
        descended = self._finished(self._polished(self._minima(order)[:_RUNNERS_UP]))
        return descended + self._unpolished(order)

    def _unpolished(self, order: int) -> list[Outcome]:
        outcomes = []
        for minimum in self._minima(order):
            fit, message = minimum.fit, "this local minimum was not polished"
            error = float(np.sqrt(fit.cost)) if fit.noise < _TRUSTED_SHARE**2 * fit.cost else None
            model = self._oriented(fit.realization())
            outcomes.append(Outcome(model, minimum.origin, message, False, error))
        measure(self.problem, outcomes)
        return outcomes

    def _rank(self, outcome: Outcome) -> tuple[bool, float]:
        """Order by the constraints, then by error; a tie within rounding goes to a descent."""
        error = _error(outcome)
        if outcome.history:
            error *= 1 - _SAME_ERROR * outcome.converged
        else:
            error += _ERROR_ROUNDING * self._norm
        return not self._allowed([outcome]), error

    def _choose(self, order: int, candidates: list[Outcome]) -> Outcome:
        """Return the first in rank that is accepted, or else the first of all."""
        first = min(candidates, key=self._rank)
        if self._allowed([first]) and not self.settings.accept(first.model):
            candidates = candidates + self._gather_more(order)
            for outcome in candidates:
                if not outcome.history:
                    outcome.converged, outcome.message = False, _NOT_AN_OPTIMUM
        ranked = sorted(candidates, key=self._rank)
        chosen = next(
            (o for o in self._allowed(ranked) if self.settings.accept(o.model)), ranked[0]
        )
        self._seen[order] = [chosen, *(o for o in ranked if o is not chosen)]
        return chosen

    def _finished(self, polished: list[_Polished]) -> list[Outcome]:
        """Confirm each error by quadrature, and carry on where the closed form fell short."""
        outcomes = []
        errors = measure(self.problem, [outcome for outcome, _ in polished])
        for (outcome, trusted), error in zip(polished, errors, strict=True):
            if not trusted or abs(outcome.history[-1][0] - error) > _TRUSTED_SHARE * error:
                outcomes += self._descended_output_normal(outcome)
            outcomes.append(outcome)
        return outcomes

    def _allowed(self, outcomes: list[Outcome]) -> list[Outcome]:
        return [o for o in outcomes if np.isfinite(_error(o)) and self.problem.allows(o.model)]

    def _is_acceptable(self, model: Realization) -> bool:
        return self.problem.allows(model) and self.settings.accept(model)

    def _oriented(self, model: Realization) -> Realization:
        """Map a model between the caller's problem and the one that is searched."""
        return model.transposed() if self._flipped else model


def _error(outcome: Outcome) -> float:
    return np.inf if outcome.error is None else outcome.error
