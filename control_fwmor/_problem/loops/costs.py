"""The two objectives that look at the closed loop itself: its norm, and its change."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from ..._linalg.dense.schur import eigenvalues
from ..._linalg.panels import WHOLE_AXIS, Band
from ..._linalg.realization import Array, Realization, channel
from ..._methods.sampled.terms.criterion import Blocks, Samples
from ..measures.weighted_norm import WeightedNorm
from ..norms import NORM_NAMES, difference, norm, relative
from ..poles.split import Split
from ..weighting import Weighting, nonzero_weight
from .generalised import GeneralisedLoop
from .loop import Loop
from .truncated import sampler, truncated


class LoopCost:
    """A function of the controller whose first-order change is ``L dK R``.

    Attributes
    ----------
    loop : Loop
        With the full controller.
    offset : float
        The relative error is the criterion's norm over `reference`, less this.
    """

    offset = 0.0

    def __init__(self, loop: Loop, band: Band = WHOLE_AXIS) -> None:
        loop.require_stable()
        self.loop, self.band = loop, band

    def name(self, p: float) -> str:
        raise NotImplementedError

    def absolute(self, reduced: Loop, p: float) -> float:
        raise NotImplementedError

    def reference(self, p: float) -> float:
        raise NotImplementedError

    @property
    def weighting(self) -> Weighting:
        """`R` and `L`."""
        raise NotImplementedError

    @property
    def fixed_poles(self) -> Array:
        """The poles of the criterion's function that no controller moves."""
        raise NotImplementedError

    @property
    def closed(self) -> Realization:
        """The stable part of the full loop that the blocks are cut from."""
        raise NotImplementedError

    @cached_property
    def _truncated(self) -> Realization:
        return truncated(self.closed)

    @cached_property
    def _values_at(self) -> Callable[[Array], Array]:
        return sampler(self._truncated)

    def blocks(self, points: Array, K0: Array) -> Samples:
        """Sample the criterion for positive feedback, where the full controller is `K0`."""
        raise NotImplementedError

    def require_finite(self, p: float) -> None:
        """Refuse a norm that no reduction could be judged by."""

    def relative(self, reduced: Loop, p: float) -> float:
        error = self.absolute(reduced, p)
        return relative(error, self.reference(p)) if np.isfinite(error) else np.inf

    def _weighting(self, R: Realization, L: Realization) -> Weighting:
        R, L = (nonzero_weight(W, "the controller's effect on the loop") for W in (R, L))
        return Weighting(self.loop.controller.shape, self.loop.discrete, R, L)


class LoopNorm(LoopCost):
    """The norm of ``lft(P, Kr)``, over that of the full controller."""

    offset = 1.0
    loop: GeneralisedLoop

    def name(self, p: float) -> str:
        return f"rise of the closed-loop {NORM_NAMES[p]} norm"

    def absolute(self, reduced: Loop, p: float) -> float:
        assert isinstance(reduced, GeneralisedLoop)
        cost = reduced.norm(p, self.band)
        return cost - self.reference(p) if np.isfinite(cost) else np.inf

    def reference(self, p: float) -> float:
        return self.loop.norm(p, self.band)

    @cached_property
    def weighting(self) -> Weighting:
        z, w = self.loop.errors, self.loop.noises
        R = channel(self.closed, slice(z.stop, None), w)
        return self._weighting(R, channel(self.closed, z, slice(w.stop, None)))

    @property
    def fixed_poles(self) -> Array:
        return self.loop.stable_weight_poles

    def blocks(self, points: Array, K0: Array) -> Samples:
        values, z, w = self._values_at(points), self.loop.errors.stop, self.loop.noises.stop
        values = with_few_channels(values, z, w)
        L, M = self.loop.sign * values[:, :z, w:], self.loop.sign * values[:, z:, w:]
        return Samples(K0, M, (Blocks(L, values[:, z:, :w].copy(), values[:, :z, :w].copy()),))

    def require_finite(self, p: float) -> None:
        if np.isfinite(self.reference(p)):
            return
        reason = self.loop.why_norm_is_infinite('`fw_hinf_reduce` or loop="response"')
        raise ValueError(f"the closed loop of the full controller has {reason}")

    @property
    def closed(self) -> Realization:
        return self.loop.stable_whole


def with_few_channels(values: Array, errors: int, noises: int) -> Array:
    """Drop spare errors and noises by rotations; the counts are from the end, and negative."""
    return _few_rows(_few_rows(values, errors).swapaxes(1, 2), noises).swapaxes(1, 2)


def _few_rows(values: Array, stop: int) -> Array:
    """Rotate the rows before `stop` into as many as there are columns, which changes no norm."""
    if values.shape[1] + stop <= values.shape[2]:
        return values
    return np.concatenate([np.linalg.qr(values[:, :stop], mode="r"), values[:, stop:]], axis=1)


class LoopResponse(LoopCost):
    """The change of ``[S P / a, S / b]``, where `a` and `b` are the full loop's peaks."""

    def name(self, p: float) -> str:
        return f"{NORM_NAMES[p]} change of the closed loop"

    def absolute(self, reduced: Loop, p: float) -> float:
        if not reduced.stable:
            return np.inf
        change = difference(self._scaled(self.loop.parts), self._scaled(reduced.parts))
        return self._unweighted.of(change, p)

    def reference(self, p: float) -> float:
        return self._reference(p)

    @cached_property
    def _reference(self) -> Callable[[float], float]:
        return cache(partial(self._unweighted.reference, self._scaled(self.loop.parts).stable))

    @cached_property
    def weighting(self) -> Weighting:
        return self._weighting(self._scaled(self.loop.parts).stable, self._to_output)

    @property
    def fixed_poles(self) -> Array:
        return eigenvalues(self._truncated.A)

    @property
    def closed(self) -> Realization:
        return self.loop.parts.stable

    def blocks(self, points: Array, K0: Array) -> Samples:
        values = self._values_at(points)
        L = self.loop.sign * values[:, :, : self.loop.plant.shape[1]]
        return Samples(K0, L, (Blocks(L, values * self._gains),))

    @cached_property
    def _to_output(self) -> Realization:
        return nonzero_weight(self.loop.blocks(self.loop.parts.stable)[0], "the plant")

    @cached_property
    def _gains(self) -> Array:
        outputs, inputs = shape = self.loop.plant.shape
        to_output = self.loop.parts.with_stable(self._to_output)
        peak = norm(to_output, Weighting(shape, self.loop.discrete), np.inf)
        return 1 / np.repeat([peak, self.loop.sensitivity_peak], [inputs, outputs])

    @property
    def _unweighted(self) -> WeightedNorm:
        return WeightedNorm(Weighting(self.loop.parts.stable.shape, self.loop.discrete), self.band)

    def _scaled(self, parts: Split) -> Split:
        kept, stable = (part.with_channel_gains(1.0, self._gains) for part in parts[:2])
        return Split(kept, stable, parts.discrete)
