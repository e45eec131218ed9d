"""The relative error: the input weight is the model's pseudo-inverse, frequency by frequency."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ..._linalg.dense.scaling import channel_gains
from ..._linalg.dense.schur import eigenvalues, response, term_sizes
from ..._linalg.dense.zeros import inverse_outer_factor, spectral_zeros
from ..._linalg.panels import WHOLE_AXIS, Band
from ..._linalg.realization import EPS, Array, Realization, static_gain, total
from ..poles.split import Split
from ..weighting import Weighting
from .weighted_norm import ON_THE_AXIS, WeightedNorm, continuous_image, from_image, is_in

# A singular value below this share of the terms that sum to it has no digits to divide by.
_LOST_RANK = 1e4 * EPS
# Where zeros outside the band make the inverse unbounded, the stand-in levels off at this many
# times its largest gain inside.
_CEILING = 10.0


class RelativeNorm(WeightedNorm):
    """The norm of ``Wo E pinv(G)``.

    `weighting` brings `Wo`. `frequency_unit` turns an angle of a discrete model into rad/s.
    """

    kind = "relative"

    def __init__(
        self, model: Split, weighting: Weighting, band: Band, frequency_unit: float
    ) -> None:
        kept = continuous_image(model)
        if kept is None:
            raise ValueError(
                '`sys` has a pole at z = -1, which weight="relative" cannot hold. Give a weight.'
            )
        self._model, self._given = total(kept, model.stable), weighting
        self._frequency_unit, self.band, self.discrete = frequency_unit, band, weighting.discrete
        self._zeros = self._checked_zeros()
        self._is_equivalent = False
        super().__init__(self._resembling_weights(), band)

    @property
    def is_rational(self) -> bool:
        return False

    @property
    def minorant(self) -> Weighting | None:
        return super().minorant if self._is_equivalent else None

    @property
    def poles(self) -> Array:
        poles = eigenvalues(self._model.A) if np.ptp(self._model.shape) else np.zeros(0)
        return np.concatenate([self._zeros, poles, eigenvalues(self._given.pair[1].A)])

    @property
    def feedthroughs(self) -> tuple[Array, Array]:
        return pseudo_inverses(self._model.D[None])[0], self._given.pair[1].D

    def weights_at(self, points: Array) -> tuple[Array, Array]:
        return pseudo_inverses(response(self._model, points)), response(self._given.pair[1], points)

    def reference(self, stable: Realization, p: float) -> float:
        """Return the norm of the whole model, kept poles too: their inverse cancels them."""
        if p != 2 and self._given.output is None:
            return 1.0
        G = self._model
        if p == 2 and not self._has_h2_norm(static_gain(G.D)):
            G = G.strictly_proper()

        def values_at(points: Array) -> Array:
            values = response(G, points)
            return np.where(np.isfinite(values), values, 0.0)

        return self._of_function(values_at, np.zeros(0), p)

    def _checked_zeros(self) -> Array:
        """Return the zeros, or refuse a model whose inverse is unbounded in the band."""
        low, high = self.band
        if self._has_lost_rank(self._typical_frequencies()).all():
            raise ValueError(
                "the response of `sys` is zero or has dependent channels throughout the band, so "
                "a relative error has no meaning. Drop those channels, or choose another `band`."
            )
        zeros = spectral_zeros(self._model)
        inside = zeros[is_in(self.band, zeros)]
        omega = np.append(np.abs(inside.imag), [low] + [high] * int(np.isfinite(high)))
        is_zero = self._has_lost_rank(omega)
        is_zero[: len(inside)] |= np.abs(inside.real) <= ON_THE_AXIS * np.abs(inside)
        D = self._model.D
        rolls_off = np.linalg.matrix_rank(D / np.outer(*channel_gains(abs(D)))) < min(D.shape)
        if rolls_off and np.isinf(high):
            raise self._unbounded(np.inf)
        if is_zero.any():
            raise self._unbounded(omega[is_zero].min())
        return zeros

    def _typical_frequencies(self) -> Array:
        # The odd factor misses undamped poles and zeros at round frequencies.
        return np.clip(0.93 * np.append(np.abs(eigenvalues(self._model.A)), 1.0), *self.band)

    def _has_lost_rank(self, omega: Array) -> Array:
        values = response(self._model, 1j * omega)
        terms = term_sizes(self._model, 1j * omega) + np.abs(self._model.D)
        lost = np.zeros(len(omega), dtype=bool)
        for k in np.flatnonzero(np.isfinite(values).all(axis=(1, 2))):
            scaled = values[k] / np.outer(*channel_gains(terms[k]))
            lost[k] = np.linalg.svd(scaled, compute_uv=False)[-1] <= _LOST_RANK
        return lost

    def _unbounded(self, omega: float) -> ValueError:
        omega = float(from_image(np.array(omega), self.discrete)) * self._frequency_unit
        where = "rolls off" if np.isinf(omega) else f"has a zero at {omega:.4g} rad/s"
        return ValueError(
            f"`sys` {where}, so the relative error is unbounded there. Give a `band=(low, high)` "
            "that leaves this out."
        )

    def _resembling_weights(self) -> Weighting:
        """Return the stable weight with the inverse's gain, levelled off if that is unbounded."""
        outputs, inputs = self._model.shape
        if outputs < inputs and self._given.output is not None:
            return self._given
        values = response(self._model, 1j * self._typical_frequencies())
        values = values[np.isfinite(values).all(axis=(1, 2))]
        least = np.linalg.svd(values, compute_uv=False).min(initial=1 / EPS)
        for floor in [0.0] * (self.band == WHOLE_AXIS) + [least / _CEILING]:
            with contextlib.suppress(np.linalg.LinAlgError):
                if outputs < inputs:
                    W = inverse_outer_factor(self._model.transposed(), floor)
                    return replace(self._given, output=W.transposed())
                W = inverse_outer_factor(self._model, floor)
                self._is_equivalent = not floor
                return replace(self._given, input=W)
        return self._given


def pseudo_inverses(values: Array) -> Array:
    """Invert a stack of matrices of full rank, whatever their units; a pole gives zeros."""
    values = np.where(np.isfinite(values).all(axis=(1, 2), keepdims=True), values, 0.0)
    if values.shape[1] < values.shape[2]:
        return pseudo_inverses(values.swapaxes(1, 2)).swapaxes(1, 2)
    sizes = np.abs(values).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    return np.linalg.pinv(values / sizes, rcond=EPS**2) / sizes.swapaxes(1, 2)
