"""Compare a split model with the matrices that it was made from, at a few frequencies.

Every norm, error and Hankel value is computed from a split. Measured on that alone, a bad
transformation would vouch for itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._linalg.dense.probe import Probe, over_frequency, probe
from ..._linalg.dense.scaling import channel_gains
from ..._linalg.dense.schur import eigenvalues, response, term_sizes
from ..._linalg.dense.timescales import GAP, Triangular
from ..._linalg.doubts import doubt
from ..._linalg.realization import EPS, Array, Realization, plane_to_disc

# Relative mismatches: one that no safer route is tried for, and one that is warned of.
SOUND, DOUBTFUL = 1e-9, 1e-6
# How many roundings of the given entries a stable computation may amount to.
_ROUNDINGS = 100
# A mode is hidden below so many, as after a change of coordinates that has cost some digits.
HIDDEN_ROUNDINGS = 5000
# A change of a single value that is warned of; far down a roll-off, smaller ones are usual.
_KEPT = 1e-4
# A response this far below its own terms is a difference of models, and may well be zero.
_DIFFERENCE = 1e-6
# Weights can look beyond the model's own time scales, so it is checked this far out too.
_BEYOND = np.array([1e2, 1e5])
# The ends of a sweep, relative to the poles. Odd factors miss undamped poles at round frequencies.
_BELOW, _ABOVE = 0.37, 1.9


class Audit:
    """The mismatch between ``kept + stable`` and the source of `form`.

    `kept` and `form` hold ``A - I`` if they are discrete, and `stable` is under the bilinear map.
    """

    def __init__(
        self, form: Triangular, kept: Realization, stable: Realization, discrete: bool
    ) -> None:
        self.form, self.stable, self._discrete = form, stable, discrete
        self.kept = kept
        inner = telling_frequencies(eigenvalues(stable.A), eigenvalues(kept.A))
        # Towards an integrator the stable part is lost in the sum.
        lower = inner.min() / _BEYOND[: 0 if kept.order else None]
        self.frequencies = np.concatenate([inner, lower, inner.max() * _BEYOND])
        self._inner = slice(len(inner))
        s = 1j * self.frequencies
        self._points = plane_to_disc(s, shifted=True) if discrete else s
        self._given = probe(form, self._points, discrete)
        is_whole = not (kept.order or discrete)
        self._stable_values = self._given.transformed if is_whole else response(stable, s)
        self._values = self._stable_values + response(kept, self._points)
        self._sizes = np.abs(self._stable_values - stable.D) + _DIFFERENCE * np.abs(stable.D)
        self.rough_errors = self._beyond_scatter(self._values - self._given.values)

    @cached_property
    def full_mismatch(self) -> float:
        """The mismatch relative to the stable part, in whichever norm it is larger."""
        rough = self._relative(self.rough_errors, self._sizes)
        if rough <= SOUND:
            return rough
        return self._relative(self._beyond_scatter(self._values - self._exact.values), self._sizes)

    @cached_property
    def mismatch(self) -> float:
        """The same, less the rounding that is left where a model is a difference of two."""
        if self.full_mismatch <= SOUND:
            return self.full_mismatch
        return self._relative(self.errors, self._sizes)

    @property
    def loss(self) -> float:
        """The mismatch relative to the whole response."""
        return self._relative(self.errors, np.abs(self._given.values))

    def mismatch_with(self, other: Triangular) -> float:
        """Compare with the Schur form of other entries, relative to the stable part."""
        return self._relative(self._values - response(other.model, self._points), self._sizes)

    def doubt_stable_part(self, shaken: Iterable[Audit], roundings: float) -> None:
        """Raise a doubt if the mismatch that was put down to the kept part may be the other's.

        It may if the stable part moves as much for each of the `roundings` of the `shaken` models.
        """
        if not (self.kept.order and self.stable.order):
            return
        if mismatch := self._unexcused(self._values, self._sizes, _KEPT):
            values = (response(other.stable, 1j * self.frequencies) for other in shaken)
            move = max(self._relative(other - self._stable_values, self._sizes) for other in values)
            doubt_if_large(min(mismatch, move / roundings))

    def doubt_kept_part(self, kept: Realization) -> None:
        """Raise a doubt if the response is off with this final, minimal form of the kept part."""
        values = response(kept, self._points)
        whole, sizes = values + self._stable_values, np.abs(values) + np.abs(self._stable_values)
        # What rounding may hide is still missed if it is a good part of the norm.
        share = self._unexcused(whole, sizes, _KEPT) if kept.order < self.kept.order else 0.0
        if kept.order:
            # The ones on a discrete model's diagonal excuse nothing: they were taken off exactly.
            given = probe(self.form, self._points) if self._discrete else self._given

            def worst(true: Array) -> float:
                errors = _shrunk(np.abs(whole - true), HIDDEN_ROUNDINGS * given.noise)
                return float((errors.max(axis=(1, 2)) / sizes.max(axis=(1, 2)))[self._inner].max())

            # A faint unstable mode shows in no norm, only in single values.
            if worst(given.values) > _KEPT:
                share = max(share, worst(self._exact.values))
        if share > _KEPT:
            doubt(
                "kept part",
                share,
                "splitting off the unstable poles, and removing hidden modes from among them, has "
                f"changed the response, at some frequency by {share:.1e} of its size there. If the "
                "model has hidden modes, give it without them.",
            )

    def _unexcused(self, values: Array, sizes: Array, least: float) -> float:
        """Return the whole mismatch of `values`; zero up to `least`, and for a difference."""
        is_difference = np.abs(self._given.values) <= _DIFFERENCE * self._given.terms
        if is_difference.all() or self._relative(values - self._given.values, sizes) <= least:
            return 0.0
        mismatch = self._relative(values - self._exact.values, sizes)
        return mismatch if mismatch > least else 0.0

    @cached_property
    def imbalance(self) -> float:
        """How much the units of the states inflate the Gramians' norms."""
        driven, observed = (
            over_frequency(sizes[self._inner], self.frequencies[self._inner])
            for sizes in (self._given.driven, self._given.observed)
        )
        overlap = driven @ observed
        return float(driven.max() * observed.max() / overlap) if overlap else 1.0

    @cached_property
    def is_accurate_pointwise(self) -> bool:
        """Whether each single value is right, so that no weight can bring out an error."""
        return bool(
            np.all(np.abs(self.rough_errors) <= DOUBTFUL / 10 * np.abs(self._stable_values))
        )

    @cached_property
    def errors(self) -> Array:
        """The mismatch at each frequency, free of the rounding of the check itself."""
        exact = self._exact
        errors = self._beyond_scatter(self._values - exact.values)
        peaks, terms = np.abs(exact.values).max(axis=0), term_sizes(self.form.model, self._points)
        is_zero = peaks <= _ROUNDINGS * EPS * exact.terms.max(axis=0)
        cancels = is_zero | (peaks <= _DIFFERENCE * terms.max(axis=0))
        return _shrunk(errors, cancels * _ROUNDINGS * exact.noise)

    @cached_property
    def _exact(self) -> Probe:
        return probe(self.form, self._points, self._discrete, exact=True)

    def _beyond_scatter(self, errors: Array) -> Array:
        """Leave out what rounding does to poles on the boundary, which no result depends on."""
        if not self.kept.order:
            return errors
        size = np.abs(self._values - self._stable_values)
        return _shrunk(errors, _ROUNDINGS * np.minimum(self._given.noise, size))

    def _relative(self, errors: Array, sizes: Array) -> float:
        errors, sizes = np.abs(errors[self._inner]), sizes[self._inner]
        if not np.isfinite(errors).all():
            return np.inf
        if not self.stable.order:
            sizes = np.abs(self._values[self._inner])
        units = np.outer(*channel_gains(sizes.max(axis=0)))
        omega = self.frequencies[self._inner]
        return _ratio(errors / units, omega, sizes / units, omega, self._discrete)


class Audits(NamedTuple):
    """The audits behind a stable model, which is these `inputs` of one model or of a difference."""

    terms: tuple[Audit, ...] = ()
    inputs: slice = slice(None)


def telling_frequencies(stable: Array, kept: Array | None = None) -> Array:
    """Return a frequency for each decade of the poles, and the two most delicate resonances."""
    size = np.abs(stable)
    if kept is not None:
        # Slower kept poles are integrators, as far as the stable part can tell.
        is_seen = GAP**0.5 * np.abs(kept) > (size.min() if len(size) else 0.0)
        size = np.append(size, np.abs(kept[is_seen]))
    size = size[size > 0] if size.any() else np.ones(1)
    low, high = np.log10(_BELOW * size.min()), np.log10(_ABOVE * size.max())
    sweep = 10 ** np.linspace(low, high, int(high - low) + 2)
    pairs = stable[stable.imag > -stable.real]
    if not len(pairs):
        return sweep
    delicate = {pairs.real.argmax(), (pairs.real / pairs.imag).argmax()}
    return np.append(sweep, pairs.imag[sorted(delicate)])


def check_product(factors: Sequence[tuple[Realization | None, Audits]], discrete: bool) -> None:
    """Raise a doubt if one factor stresses frequencies where another is inaccurate."""
    present = [(model, audits) for model, audits in factors if model is not None]
    if sum(model.order > 0 for model, _ in present) < 2:
        return
    doubted = [
        (k, audit, audits.inputs)
        for k, (_, audits) in enumerate(present)
        for audit in audits.terms
        if not audit.is_accurate_pointwise
    ]
    if not doubted:
        return
    # An error is as accurate as the larger model, not as itself.
    models = [terms[0].stable if len(terms) > 1 else model for model, (terms, _) in present]
    own = [audit.frequencies for _, audit, _ in doubted]
    omega = np.concatenate(own + [telling_frequencies(eigenvalues(M.A)) for M in models])
    values = [response(model, 1j * omega) for model in models]
    sizes = np.abs(_product(values))
    for (k, audit, inputs), stop in zip(doubted, np.cumsum([len(w) for w in own]), strict=True):
        part = slice(stop - len(audit.frequencies), stop)
        mismatch = 0.0
        for exact in (False, True):
            terms = [value[part] for value in values]
            terms[k] = (audit.errors if exact else audit.rough_errors)[:, :, inputs]
            mismatch = _ratio(np.abs(_product(terms)), omega[part], sizes, omega, discrete)
            if mismatch <= DOUBTFUL:
                break
        doubt_if_large(mismatch, "under the weights, ")


def doubt_if_large(mismatch: float, where: str = "") -> None:
    if mismatch > DOUBTFUL:
        doubt(
            "response",
            mismatch,
            f"{where}the response that was computed with differs from that of the given matrices "
            f"by {mismatch:.1e} of its size, and norms, errors and Hankel values are uncertain by "
            "as much. Large terms of the model cancel: give it as a series of small sections, or "
            "as zeros and poles.",
        )


def _product(values: Sequence[Array]) -> Array:
    result = values[0]
    for value in values[1:]:
        result = result * value if (1, 1) in (result.shape[1:], value.shape[1:]) else result @ value
    return result


def _shrunk(errors: Array, allowance: Array) -> Array:
    size = np.abs(errors)
    return np.where(size <= allowance, 0.0, errors)


def _ratio(errors: Array, at: Array, sizes: Array, omega: Array, discrete: bool) -> float:
    """Compare magnitudes on two grids, by their peaks and by their H2 norms."""
    if not errors.any():
        return 0.0
    error, size = (
        over_frequency(values, w / (1 + discrete * w**2)).max()
        for values, w in ((errors, at), (sizes, omega))
    )
    return float(np.nan_to_num(max(errors.max() / sizes.max(), error / size), nan=np.inf))
