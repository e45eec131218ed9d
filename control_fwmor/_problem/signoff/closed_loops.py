"""One plant, a model or a measurement, and the measures of its loop with one controller."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._linalg.interconnection import closed_values
from ..._linalg.panels import trapezoid_weights
from ..._linalg.realization import Array, Realization, static_gain
from ..._linalg.structured import Structure, mu_bounds, scalar_blocks
from ..._linalg.winding import MeasuredPlant, Turn, Verdict
from ..loops.generalised import GeneralisedLoop, loop_of
from ..loops.loop import Loop
from .controller import Controller
from .frequencies import FrequencyResponse, Peak, continuous_poles, resolving_rule

# A feedthrough below this share of the peak gain is what rounding leaves of a zero.
_NO_FEEDTHROUGH = 1e-12
# Values of an open loop are taken no nearer to an integrator than this share of the slowest pole.
_NEAR_ZERO = 1e-3
# What stands for zero frequency in data, as a share of the next.
_NEARLY_ZERO = 1e-6


class Curve(NamedTuple):
    """A matrix function of frequency, on a grid that resolves it.

    Attributes
    ----------
    weights : ndarray
        Those of ``1 / pi`` times an integral over the grid.
    function : callable or None
        Gives the values at any frequencies; data have none.
    limit : ndarray or None
        The value at infinite frequency, if the integral reaches there.
    """

    omega: Array
    weights: Array
    values: Array
    function: Callable[[Array], Array] | None = None
    limit: Array | None = None

    @classmethod
    def of(cls, response: FrequencyResponse) -> Curve:
        omega, weights = resolving_rule(response.poles, response.period)
        return cls(
            omega, weights, response(omega), response, None if response.period else response.D
        )

    def mapped(self, change: Callable[[Array], Array]) -> Curve:
        """Apply a function of stacks of matrices."""
        function, limit = self.function, self.limit
        return self._replace(
            values=change(self.values),
            function=None if function is None else lambda omega: change(function(omega)),
            limit=None if limit is None else change(limit[None])[0],
        )

    def peak(self, blocks: Structure | None = None) -> Peak:
        """Return the peak of the largest singular value, or of mu's upper bound."""
        blocks = blocks or [self.values.shape[1:]]
        gains = self._replace(limit=None).mapped(lambda values: mu_bounds(values, blocks))
        return Peak(self.omega, gains.values, gains.function)

    def h2_norm(self, scale: float | None = None) -> float:
        """Return the root of the integral. A limit far below `scale` or the peak is rounding."""
        values = self.values
        if self.limit is not None:
            if np.abs(self.limit).max() > _NO_FEEDTHROUGH * (scale or np.abs(values).max()):
                return np.inf
            values = values - self.limit
        return float(np.sqrt(self.weights @ (np.abs(values) ** 2).sum(axis=(1, 2))))


class ClosedLoop:
    """A plant with a controller. The curves of an unstable loop mean nothing.

    Attributes
    ----------
    loop : Loop or None
        None for a measured plant.
    """

    loop: Loop | None = None

    def __init__(self, controller: Controller) -> None:
        self.controller, self.period = controller, controller.period
        self._controls, self._measurements = controller.model.shape

    @property
    def verdict(self) -> Verdict:
        raise NotImplementedError

    @property
    def poles(self) -> Array:
        """The poles of the feedback loop, in its own timebase; data show none."""
        return np.zeros(0, dtype=complex) if self.loop is None else self.loop.poles

    @property
    def signals(self) -> Curve:
        """``[[S P, S], [Si, sign K S]]``, with the sensitivities at the output and the input."""
        raise NotImplementedError

    @property
    def performance(self) -> Curve | None:
        """The map from `w` to `z` of a generalised plant; None if it is unbounded."""
        raise NotImplementedError

    @property
    def stable(self) -> bool:
        return self.verdict.stable

    @property
    def slowest_pole(self) -> complex | None:
        """The pole that decays most slowly, or grows fastest, in continuous time."""
        poles = continuous_poles(self.poles, self.period)
        return complex(poles[np.lexsort((poles.imag, poles.real))[-1]]) if len(poles) else None

    @property
    def response(self) -> Curve:
        """``[S P, S]``."""
        return self.signals.mapped(lambda values: values[:, : self._measurements])

    @property
    def to_output(self) -> Curve:
        """``S P``."""
        return self.response.mapped(lambda values: values[:, :, : self._controls])

    @property
    def sensitivity(self) -> Curve:
        return self.response.mapped(lambda values: values[:, :, self._controls :])

    @property
    def input_sensitivity(self) -> Curve:
        return self.signals.mapped(lambda values: values[:, self._measurements :, : self._controls])

    def actuator_gains(self, omega: Array) -> Array:
        """Return the length of each row of ``K S``, as (frequencies, actuators)."""
        raise NotImplementedError

    def effort_grid(self, top: float) -> Array:
        """Return the frequencies up to `top` that resolve `actuator_gains`."""
        raise NotImplementedError

    @cached_property
    def sensitivity_peak(self) -> float:
        return self.sensitivity.peak().height if self.stable else np.inf

    @cached_property
    def disk_peaks(self) -> tuple[Peak, Peak]:
        """The peaks of mu of ``S - I / 2`` at the input and the output: one over the margins."""
        if not self.stable:
            return Peak.infinite(), Peak.infinite()
        at_output = _disk_peak(self.sensitivity)
        is_single = self._controls == self._measurements == 1
        return at_output if is_single else _disk_peak(self.input_sensitivity), at_output

    def _row_lengths(self, signals: Array) -> Array:
        return np.linalg.norm(signals[:, self._measurements :, self._controls :], axis=2)


def off_zero(omega: Array) -> Array:
    """Move a measured point at zero frequency just off a controller's integrator."""
    return np.maximum(omega, _NEARLY_ZERO * omega[omega > 0].min())


def is_above_zero(omega: Array) -> Array:
    """Mark the frequencies that `off_zero` has not moved."""
    first, second = np.unique(omega)[:2]
    return omega > first * (first <= _NEARLY_ZERO * second)


def _disk_peak(sensitivity: Curve) -> Peak:
    size = sensitivity.values.shape[1]
    return sensitivity.mapped(lambda S: S - np.eye(size) / 2).peak(scalar_blocks(size))


class ModelLoop(ClosedLoop):
    loop: Loop

    def __init__(self, loop: Loop, controller: Controller) -> None:
        super().__init__(controller)
        self.loop = loop

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.loop.stable)

    @cached_property
    def signals(self) -> Curve:
        if not self.loop.derivatives:
            return Curve.of(FrequencyResponse(self.loop.all_signals, self.period))
        # K S may be improper, and then has no state-space form.
        closed = FrequencyResponse(self.loop.closed, 0.0)
        lowest = _NEAR_ZERO * np.abs(closed.poles).min(initial=1.0)

        def function(omega: Array) -> Array:
            y, omega = closed(omega), np.maximum(omega, lowest)
            u = self.controller(omega) @ closed(omega) + np.eye(self._controls, y.shape[2])
            return np.concatenate([y, u], axis=1)

        omega, weights = resolving_rule(closed.poles, 0.0)
        return Curve(omega, weights, function(omega), function)

    @cached_property
    def performance(self) -> Curve | None:
        assert isinstance(self.loop, GeneralisedLoop)
        model = self.loop.bounded_performance
        return None if model is None else Curve.of(FrequencyResponse(model, self.period))

    def actuator_gains(self, omega: Array) -> Array:
        assert self.signals.function is not None
        return self._row_lengths(self.signals.function(omega))

    def effort_grid(self, top: float) -> Array:
        omega = self.signals.omega
        if self.period and top >= omega[-1]:
            return omega
        # Beyond the poles the loop's own grid is sparse, while the envelope may still fall.
        sweep = np.geomspace(min(omega[-3], top), top, 20)
        return np.unique(np.append(omega[omega < top], sweep))


class MeasuredLoop(ClosedLoop):
    def __init__(self, plant: DataPlant, controller: Controller, stable_turn: Turn | None) -> None:
        """Without the turn of a stable loop to compare with, this one is taken to be stable."""
        super().__init__(controller)
        self.plant, self._stable_turn = plant, stable_turn

    @cached_property
    def verdict(self) -> Verdict:
        if self._stable_turn is None:
            return Verdict(True)
        return self.plant.winding.verdict(self.controller.signed, self._stable_turn)

    @cached_property
    def _closed(self) -> Curve:
        omega = self.plant.omega
        values = closed_values(self.plant.values, self.controller(omega))
        return Curve(omega, trapezoid_weights(omega), values)

    @cached_property
    def signals(self) -> Curve:
        size = self._controls + self._measurements
        return self._closed.mapped(lambda values: values[:, -size:, -size:])

    @cached_property
    def performance(self) -> Curve | None:
        size = self._controls + self._measurements
        return self._closed.mapped(lambda values: values[:, :-size, :-size])

    def actuator_gains(self, omega: Array) -> Array:
        """Above the data that is the controller's own gain, and below them zero."""
        measured, above = self.plant.omega, omega > self.plant.omega[-1]
        rows = self._row_lengths(self.signals.values).T
        gains = np.transpose([np.interp(omega, measured, row, left=0.0) for row in rows])
        gains[above] = np.linalg.norm(self.controller(omega[above]), axis=2)
        return gains

    def effort_grid(self, top: float) -> Array:
        measured = self.plant.omega
        poles = np.append(self.controller.response.poles, -measured[-1])
        above = np.append(resolving_rule(poles, self.period, top)[0], measured[-1] * (1 + 1e-9))
        return np.append(measured, np.sort(above[(above > measured[-1]) & (above <= top)]))


@dataclass(eq=False)
class ModelPlant:
    """A plant with states; `template` is its loop with any controller of the right shape."""

    template: Loop

    @classmethod
    def of(
        cls, model: Realization, shape: tuple[int, int], sign: float, discrete: bool
    ) -> ModelPlant:
        """Prepare a plant for controllers of this `shape`."""
        return cls(loop_of(model, static_gain(np.zeros(shape)), sign, discrete))

    @property
    def model(self) -> Realization:
        loop = self.template
        return loop.whole if isinstance(loop, GeneralisedLoop) else loop.plant

    def closed_with(self, controller: Controller, stable_turn: Turn | None = None) -> ClosedLoop:
        return ModelLoop(controller.closing(self.template), controller)


@dataclass(eq=False)
class DataPlant:
    """A plant's values at ascending positive frequencies; `shape` is the controller's."""

    omega: Array
    values: Array
    period: float
    shape: tuple[int, int]

    @cached_property
    def winding(self) -> MeasuredPlant:
        controls, measurements = self.shape
        kept = is_above_zero(self.omega)
        values = self.values[kept, -measurements:, -controls:]
        return MeasuredPlant(self.omega[kept], values, self.period)

    def closed_with(self, controller: Controller, stable_turn: Turn | None = None) -> ClosedLoop:
        return MeasuredLoop(self, controller, stable_turn)
