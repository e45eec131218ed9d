"""Reduce a controller under an objective of the closed loop itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ..._linalg.dense.schur import eigenvalues, separate
from ..._linalg.doubts import own_doubts
from ..._linalg.realization import Realization, plane_to_disc, to_discrete, total
from ..._methods.modes import Modes
from ..._methods.protocol import Settings
from ..._methods.sampled.multistart import Multistart, Sources
from ..._methods.sampled.race import Start
from ..._methods.sampled.stationarity import Residuals, stationarity
from ..._methods.sampled.terms.criterion import Criterion, LoopSamples, Scales, Term
from ..._methods.sampled.terms.form import CandidateForm
from ..loops.costs import LoopCost
from ..loops.truncated import plant_for_search, sampler
from ..measures.weighted_norm import ON_THE_AXIS, WeightedNorm, continuous_image
from ..poles.split import Split, split
from ..signoff.cautions import losses
from ..signoff.extremes import barely_stable, extreme_gain
from ..signoff.judgement import Judge
from ..sweep import ROUNDING, Form, Objective, require_start_order
from .limits import ModelLimits
from .ready_models import OptimalStarts, balanced_starts
from .stable_loop import StableLoop
from .stable_part import StablePart

# The share by which the gain of kept poles, such as an integrator's, may be retuned.
FREE_RETUNING = 0.5


class OnTheLoop:
    """The search for the controller of least cost. Its models are whole, in continuous time.

    Only the loop must be stable, so unstable poles may move or go, unless `alpha` keeps them.
    With `like_weighted` the models are those that a weighted reduction allows instead.
    """

    def __init__(
        self,
        cost: LoopCost,
        p: float,
        alpha: float | None,
        limits: ModelLimits,
        like_weighted: bool = False,
    ) -> None:
        cost.require_finite(p)
        self.cost, self.p = cost, p
        self._alpha, self._discrete = alpha, cost.loop.discrete
        self._limits, self._like_weighted = limits, like_weighted
        self._keeps_all = like_weighted or alpha is not None
        self._parts = split(cost.loop.controller, self._discrete, alpha)
        self._kept, self._unstable = self._divided(self._parts)
        self._free = total(self._unstable, self._parts.stable)
        poles = eigenvalues(self._kept.A)
        self._kept_poles = plane_to_disc(poles) if self._discrete else poles
        self.states = self._free.order
        self.more_starts: list[Start] = []
        self.acceptance = StableLoop(cost.loop, self.restored)
        self.measure = self.acceptance.measure(cost, p)

    def objective(self, settings: Settings, orders: Sequence[int]) -> Objective:
        form = Form(
            self.states,
            self.restored,
            self._kept_poles,
            self.free_order,
            lambda model: self.criterion.form.constrained(model) is not None,
        )
        solver = self.optimiser(settings, orders)
        return Objective(form, self.measure, solver, self.acceptance, self.cautions)

    def restored(self, model: Realization) -> Realization:
        model = to_discrete(model) if self._discrete else model
        held = not self._limits.feedthrough
        return model.with_feedthrough(self.cost.loop.controller.D) if held else model

    def embedded(self, stable: Realization) -> Realization:
        """Complete a stable part with the poles that were split off the full controller."""
        return total(self._kept, self._unstable, stable)

    def stable_part(self, model: Realization) -> Realization:
        """Undo `embedded`, where all unstable poles are kept."""
        free = self.criterion.form.free_part(model)
        return free.with_feedthrough(free.D - self._unstable.D)

    def free_order(self, model: Realization) -> int:
        return model.order - self._kept.order

    def optimiser(self, settings: Settings, orders: Sequence[int]) -> Multistart:
        if isinstance(settings.init, Realization):
            given = self._imported(settings.init)
            require_start_order(self.free_order(given), self._kept.order, orders)
            self.more_starts.append((given, "the given model"))
        elif isinstance(settings.init, Modes):
            states = settings.init.order + self._unstable.order
            require_start_order(states, self._kept.order, orders)
        settings = replace(settings, accept=self.acceptance.accepts)
        sources = Sources(self._starts, self._optimal_starts(settings))
        return Multistart(self.criterion, sources, self.states, settings)

    def cautions(self, model: Realization) -> list[str]:
        full, loop = self.cost.loop, self.acceptance.loop_with(model)
        if not loop.stable:
            return []
        slowest = loop.poles[loop.margins(loop.poles).argmin()] if len(loop.poles) else None
        extremes = barely_stable(self.criterion, model, slowest) + extreme_gain(
            self.criterion, model
        )
        return extremes + losses(full, loop, self._judge)

    @cached_property
    def _judge(self) -> Judge:
        return Judge.for_loop(self.cost.loop)

    def residuals(self, controller: Realization) -> Residuals:
        """Measure how far a controller in the caller's terms is from a stationary point."""
        parts = split(controller, self._discrete)
        kept, unstable = self._divided(parts)
        form = replace(self.criterion.form, kept=kept, retuning=0.0)
        criterion = replace(self.criterion, form=form)
        return stationarity(criterion, total(kept, unstable, parts.stable))

    def _imported(self, controller: Realization) -> Realization:
        parts = split(controller, self._discrete, self._alpha)
        return total(self._kept, self._divided(parts)[1], parts.stable)

    @cached_property
    def criterion(self) -> Criterion:
        loop, full = self.cost.loop, total(self._kept, self._free)
        weighting = self.cost.weighting
        poles = np.append(eigenvalues(weighting.pair[0].A), eigenvalues(self._parts.stable.A))
        # A band does not lift the condition that the closed loop be strictly proper.
        constraints = self._limits.constraints(
            self._free, WeightedNorm(weighting), self.p, feeds_back=bool(loop.plant.D.any())
        )
        controller = sampler(full)
        retunes = self._kept.order and not (self._keeps_all or constraints.matches)
        samples = LoopSamples(
            lambda points: self.cost.blocks(points, controller(points)),
            self.cost.fixed_poles,
            plant_for_search(loop),
        )
        return Criterion(
            (Term("cost", self.p),),
            (samples,),
            CandidateForm(
                constraints, self._kept, FREE_RETUNING * bool(retunes), self._like_weighted
            ),
            Scales.of(poles, controller),
            self._discrete,
            self.cost.band,
            floor=0.0 if self.cost.offset else self.measure.absolute(ROUNDING),
        )

    def _divided(self, parts: Split) -> tuple[Realization, Realization]:
        return divided(parts, self._keeps_all)

    @cached_property
    def _weighted(self) -> dict[str, StablePart]:
        loop = self.cost.loop
        weightings = {
            "first-order": self.cost.weighting,
            "stability": loop.weighting(),
            "performance": loop.weighting(performance=True),
        }
        # These give only starts, so no result is in doubt if they are.
        with own_doubts():
            return {
                f" for the {name} weights": StablePart(
                    loop.controller,
                    WeightedNorm(weighting, self.cost.band),
                    self._alpha,
                    parts=self._parts,
                )
                for name, weighting in weightings.items()
            }

    def _starts(self, order: int) -> Iterator[Start]:
        if order >= self.states:
            yield total(self._kept, self._free), "the full controller"
            return
        stable_order = max(order - self._unstable.order, 0)
        for weights, part in self._weighted.items():
            for stable, origin in balanced_starts(part, stable_order):
                yield self.embedded(stable), origin + weights
        yield from (start for start in self.more_starts if self.free_order(start[0]) == order)

    def _optimal_starts(self, settings: Settings) -> Callable[[int], Iterator[Start]]:
        @cache
        def optima() -> OptimalStarts:
            part, init = next(iter(self._weighted.values())), settings.init
            init = part.scaled.plain_modes(*init) if isinstance(init, Modes) else init
            return OptimalStarts(part, replace(settings, init=init))

        def starts(order: int) -> Iterator[Start]:
            for stable, origin in optima()(order - self._unstable.order):
                yield self.embedded(stable), origin

        return starts


def divided(parts: Split, keeps_all: bool = False) -> tuple[Realization, Realization]:
    """Return, in continuous time, the poles that stay and the unstable ones that may move."""
    kept = continuous_image(parts)
    if kept is None:
        raise ValueError(
            "the controller has a pole at z = -1, which a reduction on the closed loop cannot "
            'hold. Use `fw_h2_reduce` with loop="stability" or loop="performance", which keep it.'
        )
    poles = eigenvalues(kept.A)
    return separate(kept, keeps_all | (poles.real <= ON_THE_AXIS * np.abs(poles)))
