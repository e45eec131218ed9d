"""The cost and the limits of a family as terms, and their blocks on each plant.

The search sees ``u = +K y`` in continuous time, with a discrete loop under the bilinear map. All
blocks are cut from the loop closed with a centre `K0`: the full controller, or zero.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._linalg.interconnection import closed_values
from ..._linalg.panels import trapezoid_weights
from ..._linalg.realization import Array, Realization, to_discrete
from ..._linalg.structured import scalar_blocks
from ..._methods.sampled.terms.criterion import Blocks, Data, LoopSamples, Samples, Term
from ..loops.costs import with_few_channels
from ..loops.generalised import GeneralisedLoop
from ..loops.truncated import plant_for_search
from ..measures.weighted_norm import from_image, to_image
from ..signoff.closed_loops import DataPlant, ModelPlant
from ..signoff.family import Case, Family
from ..signoff.frequencies import FrequencyResponse, continuous_poles, nyquist_frequency
from .requirements import Requirements

# The search aims this far inside each limit, for the peaks that hide between its nodes.
AIM = 0.999
# The Nyquist frequency itself has no image.
_NEAR_NYQUIST = 0.99999


def image_of(poles: Array, period: float) -> Array:
    """Return where continuous poles lie for the search, if its loop has this period."""
    return np.tanh(poles * period / 2) if period else poles


class FamilyTerms:
    """The `terms`, and the `loops` that sample them."""

    def __init__(self, family: Family, p: float, required: Requirements) -> None:
        self._family, self._p, self._effort = family, p, required.effort
        self._controls, self._measurements = family.shape
        terms = [Term("cost", p, structure=tuple(family.blocks or ()))]
        # The margin that is needed on each side; a single loop has one side.
        self._margins: dict[str, float] = {}
        if (least := required.least_margins(family)) is not None:
            sizes = {"input": self._controls, "output": self._measurements}
            for side, margin in list(zip(sizes, least, strict=True))[family.shape == (1, 1) :]:
                self._margins[side] = min(margin / AIM, 2.0)
                structure = tuple(scalar_blocks(sizes[side]))
                terms.append(Term(f"{side} margin", is_limit=True, structure=structure))
        if required.effort is not None:
            terms.append(Term("effort", is_limit=True, by_rows=True))
        self.terms = tuple(terms)
        self.loops = tuple(
            self._on_model(case, case.running)
            if isinstance(case.running, ModelPlant)
            else self._on_data(case, case.running)
            for case in family.cases
        )

    def _on_model(self, case: Case, plant: ModelPlant) -> LoopSamples:
        family, template = self._family, plant.template
        response = FrequencyResponse(plant.model, family.period)
        poles = self._full_poles(case)
        if isinstance(template, GeneralisedLoop):
            slowest_first = np.argsort(template.margins(template.weights.poles))
            poles = template.stable_weight_poles[slowest_first[template.weights.undamped :]]

        def sample(points: Array) -> Samples:
            omega = self._frequencies(points)
            return self._samples(case, omega, response(omega))

        # With the controller at hand, a large plant can be cut down to what its loop shows.
        loop = case.full.loop if case.full and case.running is case.given else None
        channel = plant_for_search(loop or template).with_channel_gains(1.0, family.sign)
        return LoopSamples(sample, poles, channel, corners=self._corners)

    def _on_data(self, case: Case, plant: DataPlant) -> LoopSamples:
        period, measured = self._family.period, plant.omega
        flat = plant.values.reshape(len(measured), -1).T

        def between(points: Array) -> Samples:
            """Above the data only the effort counts. Within them `M` shows the poles' drift."""
            omega = self._frequencies(points).real
            values = np.transpose([np.interp(omega, measured, entry, right=0.0) for entry in flat])
            K0, M, terms = self._samples(case, omega, values.reshape(-1, *plant.values.shape[1:]))
            above = (omega > measured[-1])[:, None, None]
            counts = [above * term.by_rows for term in self.terms]
            return Samples(
                K0,
                M,
                tuple(
                    Blocks(L * count, R, None if T0 is None else T0 * count)
                    for (L, R, T0), count in zip(terms, counts, strict=True)
                ),
            )

        def stabilises(model: Realization) -> bool:
            verdict = case.winding_verdict(to_discrete(model) if period else model)
            return verdict.stable and (verdict.sure or not is_sure)

        # Where the data leave even the known loop in doubt, no candidate can do better.
        assert case.stabiliser is not None
        is_sure = case.winding_verdict(case.stabiliser.signed).sure
        omega = self._image(measured)
        samples = self._samples(case, measured, plant.values, is_measured=True)
        data = Data(omega, trapezoid_weights(measured) * (period or 1.0), samples)
        ends = -omega[np.searchsorted(measured, np.array([1.0, 0.9]) * measured[[0, -1]])]
        above = np.append(self._corners, omega[-1] * (1 + 1e-6))
        return LoopSamples(between, ends + 0j, None, data, stabilises, above[above > omega[-1]])

    def _samples(self, case: Case, omega: Array, P: Array, is_measured: bool = False) -> Samples:
        family, m, p = self._family, self._controls, self._measurements
        K0 = family.full(omega) if family.full else np.zeros((len(omega), m, p), dtype=complex)
        closed = closed_values(P, K0)
        signals = closed[:, -p - m :, -m - p :]
        M, S, Si, KS = (
            signals[:, :p, :m],
            signals[:, :p, m:],
            signals[:, p:, :m],
            signals[:, p:, m:],
        )
        # A sampled H2 norm is divided by the root of the period, to compare with a continuous one.
        unit = family.period**-0.5 if family.is_sampled and self._p == 2 else 1.0
        if family.is_generalised:
            values = closed[:, :-m, :-p]
            values = values if family.blocks else with_few_channels(values, -p, -m)
            T0, L, R = values[:, :-p, :-m], values[:, :-p, -m:], values[:, -p:, :-m]
            terms = [Blocks(unit * L, R, unit * T0)]
        else:
            gains = 1 / np.repeat(case.response_peaks, [m, p])
            R, T0 = signals[:, :p] * gains, None
            assert case.full is not None
            if case.running is not case.given:
                # The hold and the delay change the loop, even under the full controller.
                full = case.full.response
                before = full.values if is_measured else full.function and full.function(omega)
                T0 = 0 * R if before is None else unit * (R - before * gains)
            terms = [Blocks(unit * M, R, T0)]
        for side, margin in self._margins.items():
            L, R, T0 = (Si, M, Si) if side == "input" else (M, S, S)
            terms.append(Blocks(margin * L, R, margin * (T0 - np.eye(T0.shape[1]) / 2)))
        if self._effort is not None:
            envelope = family.envelope
            counts = (omega.real <= envelope.top)[:, None]
            rows = (counts / (AIM * self._effort * envelope(omega.real)))[:, :, None]
            terms.append(Blocks(rows * Si, S, rows * KS))
        return Samples(K0, M, tuple(terms)).mapped(np.ascontiguousarray)

    def _full_poles(self, case: Case) -> Array:
        poles = case.full.poles if case.full else np.zeros(0)
        return image_of(continuous_poles(poles, self._family.given_period), self._family.period)

    @cached_property
    def _corners(self) -> Array:
        """Where the effort envelope stops falling, and where it ends."""
        if self._effort is None:
            return np.zeros(0)
        envelope = self._family.envelope
        falls = np.diff(envelope.gains, axis=0) < 0
        omega = envelope.omega[1:-1][(falls[:-1] & ~falls[1:]).any(axis=1)]
        end = min(envelope.top * (1 - 1e-9), _NEAR_NYQUIST * nyquist_frequency(self._family.period))
        return self._image(np.append(omega[omega < end], end))

    def _image(self, omega: Array) -> Array:
        period = self._family.period
        return to_image(np.minimum(omega * period, np.pi - 1e-6), True) if period else omega

    def _frequencies(self, points: Array) -> Array:
        """Undo the image; off the axis, the frequencies are complex."""
        period = self._family.period
        if not points.real.any():
            return from_image(points.imag, True) / period if period else points.imag
        return -1j * (2 * np.arctanh(points) / period if period else points)
