"""Weighted reduction where the closed-form H2 theory does not reach.

That is the peak, an ideal band, the relative error, and weights with integrators.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..._linalg.dense.schur import eigenvalues
from ..._linalg.panels import seen_from
from ..._linalg.realization import Array, Realization
from ..._methods.plain import PlainProblem
from ..._methods.protocol import Method, Outcome, Settings, Solver
from ..._methods.sampled.multistart import Multistart, Sources
from ..._methods.sampled.race import Start
from ..._methods.sampled.stationarity import Residuals, stationarity
from ..._methods.sampled.terms.criterion import (
    Blocks,
    Criterion,
    LoopSamples,
    Samples,
    Scales,
    Term,
)
from ..._methods.sampled.terms.form import CandidateForm
from ..._methods.tameness import tidied
from ..loops.truncated import sampler
from ..measures.limited import LimitedProblem
from ..sweep import EXACT, ROUNDING, Measure
from .ready_models import OptimalStarts, balanced_starts
from .stable_part import StablePart


class OnSamples:
    """The parts of an objective whose models are those of `part.problem`, judged by `measure`.

    The optimiser searches on a grid, and balancing takes its Gramians by quadrature.
    """

    def __init__(self, part: StablePart, measure: Measure) -> None:
        self.part, self.measure, self._scaled = part, measure, part.scaled
        self.form = part.form(self.allows, lambda plain: measure.error(plain, measure.p) <= EXACT)

    def optimiser(self, plain: Settings) -> Solver:
        sources = Sources(
            partial(self._starts, plain.init),
            OptimalStarts(self.part, plain),
            lambda: None if self.measure.p == 2 else self.part.least_peaks,
        )
        return Multistart(self._criterion, sources, self.part.states, plain, self._exported)

    def solver(self, method: type[Method], plain: Settings) -> Solver:
        solver = method(self._balanced_problem, plain)
        return _Corrected(solver, self._matched) if self.part.norm.dc_moments else solver

    def hankel_values(self) -> Array:
        if self._balanced_problem is self.part.problem:
            return self.part.plain_hankel_values()
        return self._balanced_problem.balancing.values

    def residuals(self, stable: Realization) -> Residuals:
        return stationarity(self._criterion, stable)

    def allows(self, plain: Realization) -> bool:
        """Tell whether a model meets the constraints, with a `D` that leaves its error finite."""
        return self._criterion.form.constraints.are_met_by(self._scaled.from_plain(plain))

    def _exported(self, stable: Realization) -> Realization:
        return tidied(self._scaled.to_plain(stable))

    def _matched(self, plain: Realization) -> Realization:
        """Make the error of a balanced model vanish at DC, where a weight integrates."""
        if self.allows(plain):
            return plain
        matched = self._criterion.form.constrained(self._scaled.from_plain(plain))
        return plain if matched is None else self._scaled.to_plain(matched)

    @cached_property
    def _balanced_problem(self) -> PlainProblem:
        part = self.part
        # Integrators have no Gramian, but the stand-in's leak.
        if part.norm.is_rational or part.norm.dc_moments:
            return part.problem
        return LimitedProblem.of(part.problem, part.parts.stable, part.norm)

    @cached_property
    def _criterion(self) -> Criterion:
        G, norm, p = self.part.parts.stable, self.part.norm, self.measure.p
        (low, high), full = norm.band, sampler(G)

        def sample(points: Array) -> Samples:
            Wi, Wo = norm.weights_at(points)
            inside = (low <= points.imag) & (points.imag <= high)
            blocks = Blocks(Wo, np.where(inside[:, None, None], Wi, 0.0))
            return Samples(full(points), None, (blocks,))

        own = np.append(eigenvalues(G.A), eigenvalues(norm.weighting.pair[0].A))
        return Criterion(
            (Term("error", p),),
            (LoopSamples(sample, seen_from(norm.band, np.append(eigenvalues(G.A), norm.poles))),),
            CandidateForm(self.part.limits.constraints(G, norm, p)),
            Scales.of(own, full),
            norm.discrete,
            norm.band,
            floor=self.measure.absolute(ROUNDING),
        )

    def _starts(self, init: object, order: int) -> Iterator[Start]:
        yield from balanced_starts(self.part, order)
        if self._balanced_problem is not self.part.problem:
            yield from balanced_starts(self.part, order, self._balanced_problem)
        if isinstance(init, Realization) and init.order == order:
            yield self._scaled.from_plain(init), "the given model"


class _Corrected(Solver):
    """A method whose models are changed afterwards."""

    def __init__(self, inner: Solver, change: Callable[[Realization], Realization]) -> None:
        super().__init__(inner.settings)
        self._inner, self._change = inner, change

    def reduce(self, orders: Sequence[int]) -> list[Outcome]:
        return [replace(o, model=self._change(o.model)) for o in self._inner.reduce(orders)]

    def orders_to_try(self, error: float) -> tuple[int, int]:
        return self._inner.orders_to_try(error)
