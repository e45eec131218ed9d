"""The change of units between a stable model with its weights and the plain problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.dense.scaling import channel_gains
from .._linalg.dense.schur import eigenvalues, rough_peaks
from .._linalg.dense.timescales import SCHUR_ROUNDING
from .._linalg.doubts import doubt
from .._linalg.realization import EPS, Array, Realization, disc_to_plane, to_continuous, to_discrete
from .._methods.modes import Modes, mirrored
from .._methods.plain import PlainProblem
from .poles.audit import SOUND
from .weighting import Weighting


class Units(NamedTuple):
    """The rate, and the gains of the outputs and inputs, that are one in a plain problem."""

    rate: float
    outputs: Array
    inputs: Array

    def to_plain(self, model: Realization) -> Realization:
        return model.sped_up(1 / self.rate).with_channel_gains(1 / self.outputs, 1 / self.inputs)

    def from_plain(self, model: Realization) -> Realization:
        model = model.with_channel_gains(self.outputs, self.inputs).sped_up(self.rate)
        # The gain is shared evenly between B and C.
        share = np.sqrt(self.inputs.max() / self.outputs.max())
        return model.with_state_units(np.full(model.order, share))


class Scaled:
    """A plain problem in units of time and gain that are its own.

    Attributes
    ----------
    problem : PlainProblem
    error_unit, hankel_unit : float
        What an error or a Hankel singular value of one in `problem` is to the caller.
    """

    def __init__(
        self, stable: Realization, weighting: Weighting, feedthrough: bool, match_dc: bool
    ) -> None:
        self._D, self._discrete = stable.D, weighting.discrete
        poles = eigenvalues(stable.A)
        self._rate = float(np.exp(np.log(np.abs(poles)).mean())) if len(poles) else 1.0
        # Where a side has no matrix weight, the units of its channels are part of the problem.
        gains = channel_gains(
            rough_peaks(stable.strictly_proper(), most=400),
            weighting.has_matrix_output,
            weighting.has_matrix_input,
        )
        self._units = Units(self._rate, *gains)
        (Wi, input_gain), (Wo, output_gain) = self._weights(*weighting.h2_pair)
        self.error_unit = input_gain * output_gain * np.sqrt(self._rate)

        # In discrete time the feedthrough is the gain at z = infinity, which is s = 1.
        infinity = 1 / self._rate if self._discrete else np.inf
        matched = [0.0] * match_dc + [infinity] * (self._discrete and not feedthrough)
        Bi, Bo = Wi, Wo
        if weighting.h2_pair[0] is not weighting.pair[0] or self._discrete:
            (Bi, input_gain), (Bo, output_gain) = self._weights(*weighting.pair)
        self.hankel_unit = input_gain * output_gain
        self.problem = PlainProblem(
            self.to_plain(stable),
            Wi,
            Wo,
            free_feedthrough=feedthrough or self._discrete,
            matched_points=tuple(matched),
            balancing_weights=(Bi, Bo),
            truncation_point=infinity,
        )

    def to_plain(self, model: Realization) -> Realization:
        return self._units.to_plain(model.with_feedthrough(model.D - self._D))

    def from_plain(self, model: Realization) -> Realization:
        model = self._units.from_plain(model)
        return model.with_feedthrough(model.D + self._D)

    def as_stored(self, model: Realization) -> Realization:
        """Return a plain model as the caller gets it; the same object if rounding cannot matter.

        Each pole of a discrete result is rounded by eps, which is much for one next to the circle.
        """
        if not self._discrete or not model.order or model is self.problem.G:
            return model
        poles = np.linalg.eigvals(model.A) * self._rate
        margins = 2 * np.abs(poles.real) / np.abs(1 - poles) ** 2
        if margins.min() < SCHUR_ROUNDING:
            doubt(
                "stored",
                0.0,
                "a reduced model has a pole within rounding of the unit circle, so it may act as "
                "an unstable one. Sample more slowly, or ask for another order.",
            )
        if np.all(SOUND * margins > 2 * EPS):
            return model
        return to_continuous(to_discrete(model.sped_up(self._rate))).sped_up(1 / self._rate)

    def plain_modes(self, shifts: Array, B: Array, C: Array) -> Modes:
        """Map interpolation data, one row for each real shift or pair."""
        shifts = disc_to_plane(shifts) if self._discrete else shifts
        rate, outputs, inputs = self._units
        return Modes(mirrored(shifts / rate), B / inputs, C / outputs)

    def _weights(self, Wi: Realization, Wo: Realization) -> list[tuple[Realization, float]]:
        """Return each weight with a peak of one, and the gain taken out of it."""
        _, outputs, inputs = self._units
        weights = Wi.with_channel_gains(inputs, 1.0), Wo.with_channel_gains(1.0, outputs)
        peaks = [float(rough_peaks(weight).max()) for weight in weights]
        return [
            (weight._replace(C=weight.C / peak, D=weight.D / peak).sped_up(1 / self._rate), peak)
            for weight, peak in zip(weights, peaks, strict=True)
        ]
