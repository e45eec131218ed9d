"""The loop of a generalised plant, whose last inputs and outputs the controller closes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._linalg.dense.schur import schur_form
from ..._linalg.interconnection import closed_loop
from ..._linalg.panels import WHOLE_AXIS, Band
from ..._linalg.realization import (
    Array,
    Realization,
    channel,
    disc_to_plane,
    static_gain,
    to_continuous,
    total,
)
from ..measures.weighted_norm import ON_THE_AXIS, WeightedNorm
from ..poles.split import Split, format_poles, split
from ..weighting import Weighting
from .improper import improper_lft
from .loop import Loop
from .weights_inside import is_cancelled, undamped_and_rest, without_weights

# Where a stable model is needed, an undamped weight decays at this share of the slowest pole.
_LEAK = 1e-3


class GeneralisedLoop(Loop):
    """``[z; y] = P [w; u]`` with ``u = sign K y``.

    As a `Loop` it is the channel from u to y, without the `weights`.
    """

    def __init__(
        self, whole: Realization, controller: Realization, sign: float, discrete: bool
    ) -> None:
        controls, measurements = controller.shape
        self.whole, self.errors, self.noises = whole, slice(-measurements), slice(-controls)
        feedback = channel(whole, slice(-measurements, None), slice(-controls, None))
        feedback, self.weights = without_weights(feedback, discrete)
        super().__init__(feedback, controller, sign, discrete)

    @cached_property
    def closed_whole(self) -> Realization:
        """The map from `w` and a disturbance of `u` to `z` and `y`."""
        self.require_well_posed()
        closed = closed_loop(self.whole, self.conditioned_controller)
        return channel(closed, *map(slice, self.whole.shape))

    @cached_property
    def stable_whole(self) -> Realization:
        """`closed_whole` as a Schur form in continuous time, in which undamped weights leak."""
        if not self._has_slow_weights:
            return split(self.closed_whole, self.discrete, prune=False).stable
        undamped, rest = undamped_and_rest(self.closed_whole, self.weights.undamped, self.discrete)
        return self._continuous(total(undamped.shifted(-self._leak), rest))

    @property
    def stable_weight_poles(self) -> Array:
        """The poles of the weights in `stable_whole`."""
        poles = self.weights.poles.copy()
        poles[np.argsort(self.margins(poles))[: self.weights.undamped]] -= self._leak
        return disc_to_plane(poles) if self.discrete else poles

    @cached_property
    def bounded_performance(self) -> Realization | None:
        """The map from `w` to `z` of a stable loop; None if an undamped weight shows in it."""
        closed = self._from_noises_to_errors()
        if closed is None or not self.weights.undamped:
            return closed
        undamped, rest = undamped_and_rest(closed, self.weights.undamped, self.discrete)
        return rest.shifted(float(self.discrete)) if is_cancelled(undamped, rest) else None

    def norm(self, p: float, band: Band = WHOLE_AXIS) -> float:
        """Return the norm from `w` to `z`: infinite for an unstable loop."""
        if (p, band) not in self._norms and self.stable and self._performance:
            plain = Weighting(self._performance.stable.shape, self.discrete)
            self._norms[p, band] = WeightedNorm(plain, band).of(self._performance, p)
        return self._norms.get((p, band), np.inf)

    def why_norm_is_infinite(self, other_norm: str) -> str:
        """Complete "the closed loop has", for a stable one; `other_norm` is a way out of H2."""
        if self.bounded_performance is None:
            poles = self.weights.poles[np.argsort(self.margins(self.weights.poles))]
            return (
                "an infinite norm: the plant has poles that the controller cannot see or move (at "
                f"{format_poles(poles[: self.weights.undamped])}), and the loop has no zeros "
                "there. An integrating weight needs integral action: add it, or let the weight "
                "leak, as 1 / (s + 0.001) does."
            )
        cause, remedy = "D12 Dk D21, the controller's feedthrough", "let the controller roll off"
        if channel(self.whole, self.errors, self.noises).D.any():
            cause, remedy = "D11, the plant's feedthrough from w to z", "let the weights roll off"
        return f"an infinite H2 norm, because of {cause}. Use {other_norm}, or {remedy}."

    def _from_noises_to_errors(self) -> Realization | None:
        """None where noise reaches the errors through a derivative."""
        if self.derivatives:
            return improper_lft(self.whole, self.controller, self.derivatives, self.sign)
        return channel(self.closed_whole, self.errors, self.noises)

    @cached_property
    def _performance(self) -> Split | None:
        model = self.bounded_performance
        if model is None:
            # An undamped weight outside a band leaves its norm finite. Pruning makes it exact.
            model = self._from_noises_to_errors()
            return model and split(model, self.discrete)
        if not self._has_slow_weights:
            return split(model, self.discrete, prune=False)
        # A split would take them for integrators that rounding has moved.
        stable = self._continuous(undamped_and_rest(model, 0, self.discrete)[1])
        return Split(static_gain(np.zeros(model.shape)), stable, self.discrete)

    @property
    def _has_slow_weights(self) -> bool:
        fastest = np.abs(self.closed.A).max(initial=0.0)
        return bool(np.any(self.margins(self.weights.poles) < ON_THE_AXIS * fastest))

    @cached_property
    def _norms(self) -> dict[tuple[float, Band], float]:
        return {}

    @property
    def _leak(self) -> float:
        return _LEAK * float(self.margins(self.poles).min(initial=1.0))

    def _continuous(self, form: Realization) -> Realization:
        return schur_form(to_continuous(form, shifted=True)) if self.discrete else form


def loop_of(plant: Realization, controller: Realization, sign: float, discrete: bool) -> Loop:
    """Close the loop of an ordinary plant or of a generalised one, as their sizes say."""
    kind = Loop if plant.shape == controller.shape[::-1] else GeneralisedLoop
    return kind(plant, controller, sign, discrete)
