"""Fit a stable model of a given order to a measured frequency response."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ..._linalg.dense.scaling import channel_gains
from ..._linalg.dense.schur import eigenvalues, response, schur_form
from ..._linalg.memo import once_per_model
from ..._linalg.realization import Array, Realization, disc_to_plane, to_discrete
from ..._methods.gramians import Balancing, sampled_factors
from ..._methods.modes import Modes, mirrored
from ..._methods.protocol import Outcome, Settings, Solver
from ..._methods.sampled.multistart import Multistart, Sources
from ..._methods.sampled.race import Start
from ..._methods.sampled.terms.constraints import Constraints, Match
from ..._methods.sampled.terms.criterion import (
    Blocks,
    Criterion,
    Data,
    LoopSamples,
    Samples,
    Scales,
    Term,
)
from ..._methods.sampled.terms.form import CandidateForm
from ..._methods.tameness import tidied
from ..._methods.vector_fitting import vector_fit
from ..beyond_data import MOST_GAIN, TameBeyondData, gain_outside
from ..measures.measurement import Measurement
from ..norms import NORM_NAMES
from ..poles.split import format_poles, split
from ..sweep import EXACT, ROUNDING, Form, Measure, Objective, require_start_order
from .h2_fit import H2Fit
from .limits import ModelLimits

# The fit from which starts are cut has twice the poles of the highest order, and these.
_SPARE_POLES = 4
# Where twice the poles leave more than this share of the error, the rest is noise.
_NOISE_REACHED = 0.9
# With `rtol`, the noise is not looked for below this many poles, nor anything above that many.
_FEW_POLES, _MOST_POLES = 32, 256
# A resonance this many times higher than the points beside it was not measured.
_UNSEEN_PEAK = 5.0


class OnData:
    """Its models are stable, in continuous time and in the caller's units."""

    def __init__(
        self,
        data: Measurement,
        p: float,
        limits: ModelLimits,
        orders: Sequence[int],
        rtol: float | None,
    ) -> None:
        self.data, self.p, self._limits = data, p, limits
        self._error = once_per_model(data.relative_misfit)
        name = f"{data.kind} {NORM_NAMES[p]} error on the data"
        self._measure = Measure(name, p, self._error, lambda: data.reference(p))
        self._constraints = self._limited()
        (outputs, inputs), points = data.values.shape[1:], len(np.unique(data.omega))
        # A model has this many parameters for each state, and each value gives two equations.
        self.states = (2 * points - 1) * outputs * inputs // (outputs + inputs)
        if max(orders, default=0) > self.states:
            raise ValueError(
                f"`sys` has too few points for order {max(orders)}: its {points} frequencies fix "
                f"at most {self.states} states. Ask for a lower order, or give more points."
            )
        self._fit = cache(self._vector_fit)
        # Beyond half as many poles as points, a fit follows the noise.
        count = max(max(orders, default=0), min(2 * max(orders, default=0), points // 2))
        count = count + _SPARE_POLES if orders else self._enough(rtol or 0.0)
        self._high_order, self._exact = self._fit(count), None
        if self._is_exact(self._high_order):
            self._high_order = self._minimal(count)
            model = self._constraints.imposed(self._tidied(self._high_order))
            if model is not None and self._is_exact(model):
                self._exact = Outcome(model, "vector fitting", "the fit is exact")
        if not orders or self._exact:
            self.states = min(self.states, self._high_order.order)

    def restored(self, model: Realization) -> Realization:
        model = to_discrete(model) if self.data.discrete else model
        return model if self._limits.feedthrough else model.strictly_proper()

    def objective(self, settings: Settings, orders: Sequence[int]) -> Objective:
        given = self._given_start(settings.init)
        if given is not None:
            require_start_order(given.order, 0, orders)

        def refit(data: Measurement, order: int) -> Outcome:
            other = OnData(data, self.p, self._limits, [order], None)
            return other._solver(settings, given).reduce([order])[0]

        solver = TameBeyondData(self._solver(settings, given), self.data, self.p, refit)
        form = Form(
            self.states,
            self.restored,
            meets_constraints=self._constraints.are_met_by,
            exact=lambda order: self._exact if order >= self.states else None,
        )
        return Objective(form, self._measure, solver, cautions=self.cautions)

    def cautions(self, model: Realization) -> list[str]:
        return self._unseen_resonances(model) + self._wild_gain(model)

    def _solver(self, settings: Settings, given: Realization | None) -> Solver:
        if self.p == 2:
            matches = {match.point: match.moments[0] for match in self._constraints.matches}
            is_free = self._limits.feedthrough or self.data.discrete
            plain = replace(settings, init=given)
            return H2Fit(self.data, self._high_order, self.states, is_free, matches, plain)
        sources = Sources(partial(self._starts, given))
        return Multistart(self._criterion(), sources, self.states, settings, self._tidied)

    def _wild_gain(self, model: Realization) -> list[str]:
        gain = max(gain_outside(self.data, model))
        if gain <= MOST_GAIN or self._error(model, self.p) <= EXACT:
            return []
        return [
            f"outside the fitted frequencies, the model of order {model.order} reaches {gain:.3g} "
            "times the peak gain of the data, and no tame fit comes near its error. If that gain "
            "is not real, give data over a wider range"
        ]

    def _unseen_resonances(self, model: Realization) -> list[str]:
        data, poles = self.data, np.linalg.eigvals(model.A)
        omega = poles.imag[(poles.imag > data.omega[0]) & (poles.imag < data.omega[-1])]
        if not len(omega) or self._error(model, self.p) <= EXACT:
            return []
        gains, above = np.linalg.norm(data.values, axis=(1, 2)), np.searchsorted(data.omega, omega)
        peaks = np.linalg.norm(response(schur_form(model), 1j * omega), axis=(1, 2))
        unseen = int(np.sum(peaks > _UNSEEN_PEAK * np.maximum(gains[above - 1], gains[above])))
        message = (
            f"the model of order {model.order} has resonances between the measured frequencies "
            "that the data do not show. They may fit noise: lower the order, or measure more finely"
        )
        return [message] * bool(unseen)

    def _limited(self) -> Constraints:
        data, D = self.data, np.zeros(self.data.values.shape[1:])
        free, matches = np.eye(D.size), []
        if self._limits.match_dc:
            if data.dc_gain is None:
                raise ValueError(
                    "`match_dc` needs the DC gain, and `sys` has no point at frequency 0. Add it."
                )
            matches.append(Match(0.0, data.dc_gain[None]))
        if not self._limits.feedthrough:
            # The gain at z = infinity is that at s = 1.
            matches += [Match(1.0, D[None])] * data.discrete
            free = free if data.discrete else free[:0]
        return Constraints.of(D, free, tuple(matches))

    def _criterion(self) -> Criterion:
        data = self.data
        lowest, (slowest, fastest) = data.omega[data.omega > 0][0], data.rates
        gains = np.outer(*channel_gains(np.abs(data.values).max(axis=0)))
        samples = Samples(data.values, None, (Blocks(data.Wo, data.Wi),))
        loop = LoopSamples(
            # Nothing is known between the data.
            lambda points: samples.mapped(lambda M: np.zeros((len(points), *M.shape[1:]))),
            np.append(eigenvalues(self._high_order.A), [-lowest, -fastest]),
            data=Data(data.omega, data.quadrature, samples),
        )
        return Criterion(
            (Term("error", self.p),),
            (loop,),
            CandidateForm(self._constraints),
            Scales(slowest, fastest, gains),
            floor=self._measure.absolute(ROUNDING),
        )

    def _starts(self, given: Realization | None, order: int) -> Iterator[Start]:
        if given is not None and given.order == order:
            yield given, "the given start"
        yield self._fit(order), "vector fitting"
        if order <= self._high_order.order:
            yield self._high_order, "vector fitting of a higher order"

    def _given_start(self, init: str | Realization | Modes | None) -> Realization | None:
        if isinstance(init, Modes):
            shifts = disc_to_plane(init.shifts) if self.data.discrete else init.shifts
            return init._replace(shifts=mirrored(shifts)).realization(self._constraints.feedthrough)
        if not isinstance(init, Realization):
            return None
        parts = split(init, self.data.discrete)
        if parts.kept.order:
            raise ValueError(
                f"`init` is unstable (poles at {format_poles(parts.kept_poles)}), but a fit to "
                "data is stable. Give a stable start, or none."
            )
        return parts.stable

    @cached_property
    def _entry_weights(self) -> Array:
        """What the weights make of an error in one entry alone, at each frequency."""
        data = self.data
        rows, columns = np.linalg.norm(data.Wo, axis=1), np.linalg.norm(data.Wi, axis=2)
        weights = (rows[:, :, None] * columns[:, None, :]).reshape(len(rows), -1)
        return weights * np.sqrt(data.quadrature)[:, None] if self.p == 2 else weights

    def _vector_fit(self, count: int, part: slice = slice(None)) -> Realization:
        omega, values = self.data.omega[part], self.data.values[part]
        count = min(count, len(np.unique(omega)) - 1, _MOST_POLES)
        return vector_fit(omega, values, self._entry_weights[part], count)

    def _enough(self, rtol: float) -> int:
        """Double the poles until the error is well below `rtol`, or only noise is left.

        A fit to every other point shows that: more poles stop helping at the points between.
        """
        data, best, least = self.data, 0, np.inf
        for count in (2 << k for k in range(_MOST_POLES.bit_length() - 1)):
            if self._error(self._fit(count), self.p) <= rtol / 2 and count < len(data.omega) / 2:
                return count
            missed = data.misfit(self._vector_fit(count, slice(0, None, 2)))
            missed[::2] = 0
            if (error := data.norm(missed, 2)) < _NOISE_REACHED * least:
                best, least = count, error
            elif count >= max(_FEW_POLES, 4 * best) or count >= len(data.omega):
                break
        return best

    def _is_exact(self, model: Realization) -> bool:
        return self._error(model, self.p) <= EXACT

    def _minimal(self, count: int) -> Realization:
        """Return the exact fit with the fewest states, where that of `count` poles is exact.

        Spare poles may lie anywhere, even on the axis, so fewer are fitted afresh.
        """
        fewest = bisect_left(range(count), True, key=lambda k: self._is_exact(self._fit(k)))
        model = self._fit(fewest)
        if model.order == fewest:
            return model
        # Each pole is there for every channel, and most of those states are not needed.
        data = self.data
        factors = sampled_factors(model, 1j * data.omega, data.quadrature, data.Wi, data.Wo)
        balancing = Balancing(model, factors)
        smaller = (schur_form(balancing.reduce(r)) for r in range(fewest, balancing.rank + 1))
        is_stable = (m for m in smaller if np.all(eigenvalues(m.A).real < 0))
        return next(filter(self._is_exact, is_stable), model)

    def _tidied(self, model: Realization) -> Realization:
        """Clear a feedthrough that is only rounding, which would spoil an H2 norm."""
        model = tidied(model)
        through: Array = np.broadcast_to(model.D, self.data.values.shape)
        is_rounding = self.data.norm(through, self.p) <= EXACT * self.data.reference(self.p)
        return model.strictly_proper() if is_rounding and not self._constraints.matches else model
