"""What a controller is like by itself, whatever the plant."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._linalg.doubts import own_doubts
from ..._linalg.realization import Array, Realization
from ..loops.loop import Loop
from ..measures.weighted_norm import ON_THE_AXIS
from ..poles.split import split
from .frequencies import FrequencyResponse, continuous_poles


class Controller:
    """``u = sign K y``, where `K` is `model` plus ``s^(j + 1) derivatives[j]``."""

    def __init__(
        self, model: Realization, sign: float, period: float, derivatives: Sequence[Array] = ()
    ) -> None:
        self.model, self.sign, self.period, self.derivatives = model, sign, period, derivatives
        self._conditioned: Realization | None = None

    @classmethod
    def of(cls, loop: Loop, period: float) -> Controller:
        return cls(loop.controller, loop.sign, period, loop.derivatives)

    @property
    def signed(self) -> Realization:
        return self.model if self.sign > 0 else self.model.negated()

    def closing(self, template: Loop) -> Loop:
        """Return a loop like `template` with this controller, which is conditioned only once."""
        if template.controller is self.model:
            return template
        loop = template.with_controller(self.model)
        loop.derivatives = self.derivatives
        if self._conditioned is None:
            self._conditioned = loop.conditioned_controller
        loop.conditioned_controller = self._conditioned
        return loop

    @cached_property
    def response(self) -> FrequencyResponse:
        return FrequencyResponse(self.model, self.period)

    def __call__(self, omega: Array) -> Array:
        """Return the values of ``sign K``."""
        s = 1j * omega[:, None, None]
        improper = sum(s ** (j + 1) * D for j, D in enumerate(self.derivatives))
        return self.sign * (self.response(omega) + improper)

    @property
    def fastest_pole(self) -> float:
        """In rad/s. A discrete pole counts as ``log(z) / period``."""
        return float(np.abs(self.response.poles).max(initial=0.0))

    @cached_property
    def unstable_poles(self) -> int:
        """The number of poles beyond the stability boundary; those on it do not count."""
        poles = self.response.poles
        if np.all(poles.real < -ON_THE_AXIS * self.fastest_pole):
            return 0
        # The split gathers integrators that rounding has scattered.
        with own_doubts():
            kept = split(self.model, self.period > 0).unpruned().kept_poles
        kept = continuous_poles(kept, self.period)
        slowest = np.abs(poles[np.argsort(poles.real)[: len(poles) - len(kept)]])
        scale = np.abs(kept) + (slowest.min() if len(slowest) else 0.0)
        return int(np.count_nonzero(kept.real > ON_THE_AXIS * scale))
