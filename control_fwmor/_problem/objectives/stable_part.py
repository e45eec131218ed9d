"""A model under weights: its kept poles stay, and its stable part becomes a plain problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ..._linalg.dense.scaling import channel_gains
from ..._linalg.dense.schur import eigenvalues, is_zero, rough_peaks, schur_form
from ..._linalg.memo import once_per_model
from ..._linalg.realization import Array, Realization, to_discrete, total
from ..._methods.gramians import Balancing
from ..._methods.modes import Modes
from ..._methods.protocol import Outcome, Settings
from ..._methods.tameness import tidied
from ..measures.bound import least_peaks
from ..measures.weighted_norm import WeightedNorm
from ..norms import NORM_NAMES, difference, relative
from ..poles.split import Split, split
from ..scaled import Scaled
from ..sweep import Form, Measure, require_start_order
from .limits import ModelLimits

_Test = Callable[[Realization], bool]


class StablePart:
    """The methods see `problem`, which has the norm's `stand_in` for weights.

    `parts` is the split of `model` with no `alpha`, if that is at hand.
    """

    def __init__(
        self,
        model: Realization,
        norm: WeightedNorm,
        alpha: float | None = None,
        limits: ModelLimits | None = None,
        parts: Split | None = None,
    ) -> None:
        self.model, self.norm, self.alpha = model, norm, alpha
        self.limits = limits or ModelLimits()
        self.parts = parts if parts and alpha is None else split(model, norm.discrete, alpha)
        norm.stand_in.check_accuracy(self.parts)
        match_dc = self.limits.match_dc or norm.dc_moments > 0
        self.scaled = Scaled(self.parts.stable, norm.stand_in, self.limits.feedthrough, match_dc)
        self.problem = self.scaled.problem
        self.states = self.problem.G.order
        # A cached method would make a cycle, and hold all matrices long after the call.
        self._references: dict[float, float] = {}

    def reference(self, p: float) -> float:
        if p not in self._references:
            whole = self.parts if self.alpha is None else split(self.model, self.parts.discrete)
            self._references[p] = self.norm.reference(whole.stable, p)
        return self._references[p]

    def form(self, allows: _Test, is_same: _Test) -> Form:
        """The tests tell whether a plain model meets the constraints, and has no error."""
        whole = Outcome(self.problem.G, "the model", "no state had to be dropped", error=0.0)
        minimal = cache(lambda: self._minimal(lambda m: is_same(m) and allows(m)) or whole)

        def exact(order: int) -> Outcome | None:
            if order < self.states and order < self.problem.balancing.clear_rank:
                return None
            return minimal() if minimal().model.order <= order else None

        return Form(
            self.states,
            self.restored,
            self.parts.kept_poles,
            meets_constraints=lambda plain: not self.problem.matched_points or allows(plain),
            is_stable=self._is_stable,
            exact=exact,
            whole=whole,
        )

    def measure(self, p: float) -> Measure:
        """For a solver that measures in the caller's units."""
        return Measure(
            f"{self.norm.kind} {NORM_NAMES[p]} error",
            p,
            once_per_model(self._error),
            lambda: self.reference(p),
            lower_bound=self._lower_bound,
        )

    def plain_reference(self) -> float:
        """Return what a relative H2 error divides by, in the units of `problem`."""
        return self.reference(2) / self.scaled.error_unit

    def plain_hankel_values(self) -> Array:
        """Return those of `problem`, in the caller's units."""
        return self.problem.balancing.values * self.scaled.hankel_unit

    def plain_settings(self, settings: Settings, orders: Sequence[int]) -> Settings:
        """Map `settings.init`, which must fit the `orders`."""
        start = settings.init
        if isinstance(start, Modes):
            start = self.scaled.plain_modes(*start)
        elif isinstance(start, Realization):
            start = self.scaled.to_plain(split(start, self.norm.discrete, self.alpha).stable)
        if isinstance(start, Modes | Realization):
            require_start_order(start.order, self.parts.kept.order, orders)
        return replace(settings, init=start)

    def restored(self, plain: Realization) -> Realization:
        """Return a model of the plain problem in the caller's terms."""
        if plain is self.problem.G and self.parts.kept.order + plain.order == self.model.order:
            return self.model
        stable = self.scaled.from_plain(plain)
        stable = to_discrete(stable) if self.norm.discrete else stable
        if not self.limits.feedthrough or plain is self.problem.G:
            stable = stable.with_feedthrough(self.model.D)
        return total(self.parts.kept, stable)

    @cached_property
    def least_peaks(self) -> Array | None:
        weighting = self.norm.minorant
        return None if weighting is None else least_peaks(self.parts.stable, weighting)

    def _lower_bound(self, order: int) -> float | None:
        if (peaks := self.least_peaks) is None:
            return None
        return relative(peaks[order], self.reference(np.inf)) if order < len(peaks) else 0.0

    def _is_stable(self, plain: Realization) -> bool:
        return bool(np.all(eigenvalues(schur_form(self.scaled.as_stored(plain)).A).real < 0))

    def _error(self, plain: Realization, p: float) -> float:
        if plain is self.problem.G:
            return 0.0
        full = self.parts._replace(kept=self.parts.kept.restricted(slice(0)))
        reduced = split(self.scaled.from_plain(self.scaled.as_stored(plain)), discrete=False)
        if reduced.kept.order:
            return np.inf
        return relative(self.norm.of(difference(full, reduced), p), self.reference(p))

    def _minimal(self, will_do: _Test) -> Outcome | None:
        """Return the model with fewer states, if the others do not affect its response."""
        G = self.problem.G
        outputs, inputs = channel_gains(rough_peaks(G))
        balancing = Balancing(G.with_channel_gains(1 / outputs, 1 / inputs))
        rank = balancing.clear_rank
        if rank == G.order:
            return None
        model = balancing.reduce(rank).with_channel_gains(outputs, inputs)
        if not (will_do(model) or not rank and is_zero(G)):
            return None
        message = "the other states do not affect the response"
        return Outcome(tidied(model), "a minimal realization", message, error=None if rank else 0.0)
