"""A measured frequency response with its weights; its norms are taken on its own grid."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from ..._linalg.dense.schur import response, schur_form
from ..._linalg.panels import trapezoid_weights
from ..._linalg.quadrature import largest_gains
from ..._linalg.realization import EPS, Array, Realization
from ..norms import relative, root_sum_of_squares
from ..poles.split import Split, split
from .given_weights import GivenWeights
from .relative import pseudo_inverses
from .weighted_norm import from_image, to_image

# The Nyquist frequency has its image at infinity, which says nothing about the time scales.
_FARTHEST_IMAGE = 1e4


class Measurement:
    """The points of a measurement that lie in the band, and have some weight.

    `frequencies` ascend, and are angles if the data are discrete. `by_point` holds the input and
    the output weight where they are data themselves: a matrix, or a 1 x 1, for each frequency.

    Attributes
    ----------
    omega : ndarray
        The frequencies of the continuous image.
    values, Wi, Wo : ndarray
        The response and the weights, with a matrix for each frequency.
    peak : float
        The largest gain that was measured, in the band or not.
    """

    def __init__(
        self,
        frequencies: Array,
        values: Array,
        weights: GivenWeights,
        by_point: Sequence[Array | None] = (None, None),
    ) -> None:
        self.discrete, self.is_relative = weights.weighting.discrete, weights.relative
        self.kind = "relative" if self.is_relative else "weighted"
        self.dc_gain = values[0].real if frequencies[0] == 0 else None
        self.peak = float(largest_gains(values).max())
        omega = to_image(frequencies, self.discrete)
        Wi, Wo = (
            response(W, 1j * omega) if given is None else _widened(given, len(W.D))
            for W, given in zip(weights.weighting.pair, by_point, strict=True)
        )
        inside = (weights.band[0] <= omega) & (omega <= weights.band[1])
        counts = inside & Wi.any(axis=(1, 2)) & Wo.any(axis=(1, 2))
        if (count := len(np.unique(omega[counts]))) < 2:
            where = "" if inside.all() else " in the `band`"
            where += "" if counts[inside].all() else " with a weight that is not zero"
            raise ValueError(
                f"`sys` has data at {count} frequencies{where}, and a norm needs two or more."
            )
        # A point with no weight keeps its share of the axis, as one with a tiny weight would.
        self.quadrature = trapezoid_weights(frequencies[inside])[counts[inside]]
        self.frequencies, self.omega, self.values, self.Wi, self.Wo = (
            array[counts] for array in (frequencies, omega, values, Wi, Wo)
        )
        if self.is_relative:
            self.Wi = pseudo_inverses(self.values)
        self._require_bounded_weights(weights.frequency_unit)

    @property
    def rates(self) -> tuple[float, float]:
        """The slowest decay and the fastest pole that the data can show."""
        omega = np.unique(self.omega[self.omega > 0])
        fastest = min(omega[-1], _FARTHEST_IMAGE) if self.discrete else omega[-1]
        return min(np.diff(omega, prepend=0.0).min(), fastest), fastest

    def with_zeros_at(self, omega: Array, weight: float, p: float) -> Measurement:
        """Add points of value zero, at which the data's peak gain has `weight` times their norm."""
        gains = largest_gains(self.values)
        top, more = gains.argmax(), copy.copy(self)
        share = self.quadrature[top]
        size = np.linalg.norm(self.Wo[top] @ self.values[top] @ self.Wi[top])
        size *= self.peak / gains[top]
        scale = weight * self.reference(p) / size / (np.sqrt(share * len(omega)) if p == 2 else 1)
        order = np.argsort(np.append(self.omega, omega), kind="stable")

        def joined(given: Array, added: Array | float) -> Array:
            rows = np.broadcast_to(added, (len(omega), *given.shape[1:]))
            return np.concatenate([given, rows])[order]

        more.omega, more.values = joined(self.omega, omega), joined(self.values, 0.0)
        more.frequencies = from_image(more.omega, self.discrete)
        more.Wi, more.Wo = joined(self.Wi, scale * self.Wi[top]), joined(self.Wo, self.Wo[top])
        more.quadrature = joined(self.quadrature, share)
        return more

    def norm(self, values: Array, p: float) -> float:
        weighted = self.Wo @ values @ self.Wi
        if not np.isfinite(weighted).all():
            return np.inf
        if p != 2:
            return float(largest_gains(weighted).max())
        return root_sum_of_squares(weighted, self.quadrature)

    def reference(self, p: float) -> float:
        return self.norm(self.values, p)

    def error(self, model: Realization, p: float, is_relative: bool) -> float:
        """Return the error of a model in its own timebase; no pole need be stable."""
        error = self.norm(self.response_of(split(model, self.discrete)) - self.values, p)
        return relative(error, self.reference(p)) if is_relative else error

    def misfit(self, image: Realization) -> Array:
        """Return the response of a model in continuous time, less the data."""
        return response(schur_form(image), 1j * self.omega) - self.values

    def relative_misfit(self, image: Realization, p: float) -> float:
        return relative(self.norm(self.misfit(image), p), self.reference(p))

    def response_of(self, model: Split) -> Array:
        own = np.exp(1j * self.frequencies) if self.discrete else 1j * self.omega
        return response(model.stable, 1j * self.omega) + response(model.kept, own)

    def _require_bounded_weights(self, frequency_unit: float) -> None:
        bad = ~(np.isfinite(self.Wi).all(axis=(1, 2)) & np.isfinite(self.Wo).all(axis=(1, 2)))
        cause = "the weight has an integrator"
        if self.is_relative and not bad.any():
            ranks = np.trace(self.values @ self.Wi, axis1=1, axis2=2).real
            bad = np.abs(ranks - min(self.values.shape[1:])) > EPS**0.25
            cause = "the response is zero or has dependent channels"
        if bad.any():
            raise ValueError(
                f"{cause} at {self.frequencies[bad][0] * frequency_unit:.4g} rad/s, so the error "
                "is unbounded there. Give a `band=(low, high)` that leaves this out."
            )


def _widened(weights: Array, channels: int) -> Array:
    return weights * np.eye(channels) if weights.shape[1:] == (1, 1) else weights
