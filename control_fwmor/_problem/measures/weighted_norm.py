"""The norm of ``Wo E Wi``, over all frequencies or in an ideal band.

Frequencies are those of the continuous image: ``tan(angle / 2)`` for a discrete model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..._linalg.dense.schur import eigenvalues, response, schur_form
from ..._linalg.panels import WHOLE_AXIS, Band, band_rule, circle_measure, seen_from
from ..._linalg.quadrature import peak_gain
from ..._linalg.realization import (
    EPS,
    Array,
    Realization,
    on_every_channel,
    product,
    static_gain,
    to_continuous,
    total,
)
from ..._linalg.transfer.butterworth import bandpass_sections, highpass_sections, lowpass_sections
from ..._linalg.transfer.sections import cascade
from ..norms import norm, root_sum_of_squares, vanishes_at_infinity
from ..poles.audit import Audits
from ..poles.split import Split, split
from ..weighting import Weighting

# Rounding splits a double pole by the root of the precision.
ON_THE_AXIS = 10 * np.sqrt(EPS)
# Each node of a panel gains more than a digit.
_NODES_PER_PANEL = 12
_STAND_IN_ORDER = 4


class WeightedNorm:
    """Stable rational weights and a band; subclasses have weights of other kinds.

    Attributes
    ----------
    weighting : Weighting
        The weights or, in a subclass, stable ones that resemble them.
    dc_moments : int
        How many Taylor coefficients of an error must vanish at DC.
    """

    kind = "weighted"
    dc_moments = 0

    def __init__(self, weighting: Weighting, band: Band = WHOLE_AXIS) -> None:
        self.weighting, self.band, self.discrete = weighting, band, weighting.discrete

    @property
    def is_rational(self) -> bool:
        """Whether `weighting` alone is this norm."""
        return self.band == WHOLE_AXIS

    @property
    def minorant(self) -> Weighting | None:
        """Rational weights under which no error is larger."""
        return self.weighting if self.band == WHOLE_AXIS else None

    @cached_property
    def stand_in(self) -> Weighting:
        """Rational weights for starts and surrogates, with a filter in place of the band."""
        if self.band == WHOLE_AXIS:
            return self.weighting
        passed, Wi = _band_filter(self.band), self.weighting.input
        if Wi is not None:
            passed = product(Wi, on_every_channel(passed, Wi.shape[1]))
        return replace(self.weighting, input=passed, input_audits=Audits())

    @property
    def poles(self) -> Array:
        """Where the weights are singular."""
        return np.concatenate([eigenvalues(weight.A) for weight in self.weighting.pair])

    @property
    def feedthroughs(self) -> tuple[Array, Array]:
        """The input and output weights at infinity."""
        Wi, Wo = self.weighting.pair
        return Wi.D, Wo.D

    def weights_at(self, points: Array) -> tuple[Array, Array]:
        """Return the input and output weights, without the band."""
        Wi, Wo = self.weighting.pair
        return response(Wi, points), response(Wo, points)

    def rule(self, poles: Array) -> tuple[Array, Array]:
        """Return points and weights that integrate over the band a function with these poles."""
        singular = np.concatenate([poles, self.poles, [-1.0] * self.discrete])
        omega, weights = band_rule(seen_from(self.band, singular), *self.band, _NODES_PER_PANEL)
        return 1j * omega, weights

    def of(self, model: Split, p: float) -> float:
        """Return the norm: infinite for an unstable pole, or an undamped one in the band."""
        if self.is_rational:
            return norm(model, self.weighting, p)
        kept = self._bounded_part(model)
        if kept is None or p == 2 and not self._has_h2_norm(model.stable):
            return np.inf
        self.weighting.check_accuracy(model)
        whole = total(kept, model.stable)
        return self._of_function(partial(response, whole), eigenvalues(whole.A), p)

    def _of_function(self, values_at: Callable[[Array], Array], poles: Array, p: float) -> float:
        low, high = self.band

        def weighted(points: Array) -> Array:
            Wi, Wo = self.weights_at(points)
            return Wo @ values_at(points) @ Wi

        if p != 2:
            edges = [-edge for edge in self.band if 0 < edge < np.inf]
            singular = seen_from(self.band, np.concatenate([poles, self.poles, edges]))
            return peak_gain(lambda s: weighted(1j * np.clip(s.imag, low, high)), singular)
        points, weights = self.rule(poles)
        weights = weights * circle_measure(points.imag, self.discrete)
        return root_sum_of_squares(weighted(points), weights)

    def reference(self, stable: Realization, p: float) -> float:
        """Return what relative errors divide by: `D` is left out where it has no finite norm."""
        if p == 2 and not self._has_h2_norm(stable):
            stable = stable.strictly_proper()
        return self.of(Split(static_gain(np.zeros(stable.shape)), stable, self.discrete), p)

    @property
    def reaches_infinity(self) -> bool:
        """Whether a feedthrough can make the H2 norm infinite."""
        return not self.discrete and bool(np.isinf(self.band[1]))

    def _has_h2_norm(self, stable: Realization) -> bool:
        limits = map(static_gain, self.feedthroughs)
        return not self.reaches_infinity or vanishes_at_infinity(stable, *limits)

    def _bounded_part(self, model: Split) -> Realization | None:
        """Return the kept part's continuous image, unless a pole that counts shows through."""
        if not model.kept.order:
            return model.kept
        kept = continuous_image(model)
        if kept is None:
            return None
        Wi, Wo = self.weighting.pair
        poles = split(product(Wo, product(kept, Wi)), discrete=False, computed=True).kept_poles
        return None if counts_as_unstable(poles, self.band).any() else kept


def continuous_image(model: Split) -> Realization | None:
    """Return the kept part under the bilinear map; None for a pole at z = -1, which has none."""
    if not model.discrete:
        return model.kept
    if np.abs(model.kept_poles + 1).min(initial=1.0) < ON_THE_AXIS:
        return None
    return schur_form(to_continuous(model.kept))


def to_image(omega: Array, discrete: bool) -> Array:
    """Return the frequencies of the continuous image; those of a discrete model are angles."""
    return np.tan(omega / 2) if discrete else omega


def from_image(omega: Array, discrete: bool) -> Array:
    """Undo `to_image`."""
    return 2 * np.arctan(omega) if discrete else omega


def is_in(band: Band, poles: Array) -> Array:
    """Tell which poles have their frequency in a band, its edges included."""
    omega = np.abs(poles.imag)
    return (omega >= band[0] * (1 - ON_THE_AXIS)) & (omega <= band[1] * (1 + ON_THE_AXIS))


def counts_as_unstable(poles: Array, band: Band) -> Array:
    """Of poles that are not stable, only undamped ones outside the band leave a norm finite."""
    return (poles.real > ON_THE_AXIS * np.abs(poles)) | is_in(band, poles)


def _band_filter(band: Band) -> Realization:
    low, high = band
    if low == 0:
        sections = lowpass_sections(high, _STAND_IN_ORDER)
    elif np.isinf(high):
        sections = highpass_sections(low, _STAND_IN_ORDER)
    else:
        sections = bandpass_sections(low, high, _STAND_IN_ORDER)
    return schur_form(cascade(sections))
