"""A feedback loop: its weights, its stability, and its margins."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from ..._linalg.dense.scaling import balancing_units, equilibrated
from ..._linalg.dense.schur import eigenvalues
from ..._linalg.dense.timescales import GAP, SCHUR_ROUNDING
from ..._linalg.doubts import doubt
from ..._linalg.interconnection import closed_loop
from ..._linalg.realization import EPS, Array, Realization, channel, decay_rates, plane_to_disc
from ..norms import difference, norm
from ..poles.split import Split, format_poles, split
from ..weighting import Weighting, nonzero_weight
from .improper import improper_lft, improper_peak, with_loop_inputs

# Closer to singular than this, ``I - sign D_plant D_controller`` leaves only a few digits.
_ILL_POSED = 5000 * EPS
# Poles further than this from the boundary, relative to the largest entry, need no second look.
_CLEAR_MARGIN = 1e3 * SCHUR_ROUNDING
# Poles that give the determinant to this accuracy are on the right side of the boundary.
_SAME_DETERMINANT = 1e-4

_Kind = TypeVar("_Kind", bound="Loop")


class Loop:
    """The loop ``y = P (u + d) + n``, ``u = sign K y``.

    `K` is `controller` plus, in continuous time, ``s^(j + 1) derivatives[j]``.
    """

    derivatives: Sequence[Array] = ()

    def __init__(
        self, plant: Realization, controller: Realization, sign: float, discrete: bool
    ) -> None:
        self.plant, self.controller = plant, controller
        self.sign, self.discrete = sign, discrete

    def with_controller(self: _Kind, controller: Realization) -> _Kind:
        """Return a loop of the same kind, with nothing kept that was computed for this one."""
        loop = copy.copy(self)
        loop.controller = controller
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(loop, name)
        return loop

    def without_hidden_poles(self: _Kind) -> _Kind:
        """Drop the controller's modes that do not affect its response."""
        parts = self.controller_parts
        if parts.order == self.controller.order:
            return self
        return self.with_controller(parts.joined())

    @property
    def well_posed(self) -> bool:
        if self.derivatives:
            return self._improper_closed is not None
        through = self.sign * self.plant.D @ self.controller.D
        return not through.any() or bool(np.abs(1 - np.linalg.eigvals(through)).min() > _ILL_POSED)

    def require_well_posed(self) -> None:
        if self.well_posed:
            return
        if self.derivatives:
            raise ValueError(
                "the loop with this improper controller is not proper: I - sign P K is singular "
                "at infinite frequency, or nearly so. Check `sign`, or add a filter to the "
                "derivative, as in Kd s / (Tf s + 1)."
            )
        raise ValueError(
            "the loop is ill-posed: I - sign * D_plant @ D_controller is singular, so the "
            "output is not determined. Check `sign` and the two feedthroughs."
        )

    @cached_property
    def conditioned_controller(self) -> Realization:
        """``sign K``, in coordinates that close a loop accurately."""
        K = equilibrated(self.controller)
        if not self.discrete and K.order:
            size = np.abs(np.linalg.eigvals(K.A))
            if size.max() > GAP * size.min():
                # A stiff controller as designed has huge entries that cancel, and blur the loop.
                K = self._all_controller_modes.audits.terms[0].form.model
        return K if self.sign > 0 else K.negated()

    @cached_property
    def all_signals(self) -> Realization:
        """The map from `d` and `n` to `y` and ``u + d``, of a controller with no derivatives."""
        self.require_well_posed()
        return closed_loop(self.plant, self.conditioned_controller)

    @cached_property
    def closed(self) -> Realization:
        """The map from `d` and `n` to `y`: ``[S P, S]`` with ``S = (I - sign P K)^-1``."""
        self.require_well_posed()
        outputs = slice(self.plant.shape[0])
        return self._improper_closed or channel(self.all_signals, outputs, slice(None))

    @cached_property
    def _improper_closed(self) -> Realization | None:
        if not self.derivatives:
            return None
        plant = with_loop_inputs(self.plant)
        return improper_lft(plant, self.controller, self.derivatives, self.sign)

    @cached_property
    def _spectrum(self) -> tuple[Array, bool]:
        if not self.well_posed:
            return np.array([np.inf + 0j]), False
        A = self.closed.A - self.discrete * np.eye(self.closed.order)
        if not len(A):
            return np.zeros(0, dtype=complex), True
        units = balancing_units(A)
        A = A * units / units[:, None]
        poles = np.linalg.eigvals(A).astype(complex) + self.discrete
        margins, size = self.margins(poles), np.abs(A).max() + self.discrete
        is_clear = abs(margins.min()) > _CLEAR_MARGIN * size
        if is_clear and _are_poles_of(A, poles - self.discrete, margins, self.discrete):
            return poles, bool(margins.min() > 0)
        try:
            parts = self.parts
        except np.linalg.LinAlgError as error:
            doubt(
                "verdict",
                0.0,
                f"a loop is reported as unstable because its stability cannot be shown: {error}. "
                "Give the plant and the controller as series of small sections.",
            )
            return poles, False
        inner = eigenvalues(parts.stable.A)
        inner = plane_to_disc(inner) if self.discrete else inner
        return np.append(parts.kept_poles, inner), not parts.kept.order

    @property
    def poles(self) -> Array:
        return self._spectrum[0]

    @property
    def stable(self) -> bool:
        """Whether every pole is inside the boundary by more than rounding."""
        return self._spectrum[1]

    def margins(self, poles: Array) -> Array:
        return decay_rates(poles, self.discrete)

    @cached_property
    def parts(self) -> Split:
        """`closed`, split."""
        return split(self.closed, self.discrete, prune=False)

    def require_stable(self, plant: str = "the plant") -> None:
        """Refuse a loop that is unstable to begin with."""
        if not self.parts.kept.order:
            return
        poles = format_poles(self.parts.kept_poles)
        advice = "Reduction needs a controller that stabilises the plant, hidden modes included"
        opposite = self.with_controller(self.controller)
        opposite.sign = -self.sign
        if opposite.stable:
            kind = "positive" if self.sign < 0 else "negative"
            advice = f"It is stable with {kind} feedback: pass sign={-self.sign:+.0f}"
        is_marginal = self.margins(self.parts.kept_poles).min() > 0
        verdict = "is unstable" + ", or stable by no more than rounding," * bool(is_marginal)
        raise ValueError(
            f"the loop of {plant} and the full controller {verdict} with sign={self.sign:+.0f} "
            f"(poles at {poles}). {advice}."
        )

    def weighting(self, performance: bool = False) -> Weighting:
        """Return the weights on the controller's error."""
        self.require_stable()
        shape, inputs = self.controller.shape, self.plant.shape[1]
        SP, S = self.parts.of_inputs(slice(inputs)), self.parts.of_inputs(slice(inputs, None))
        nonzero_weight(SP.stable, "the plant")
        if performance:
            return Weighting(shape, self.discrete, S.stable, SP.stable, S.audits, SP.audits)
        return Weighting(shape, self.discrete, SP.stable, input_audits=SP.audits)

    def blocks(self, closed: Realization) -> tuple[Realization, Realization]:
        """Cut ``S P`` and ``S`` out of a realization of `closed`."""
        inputs = self.plant.shape[1]
        SP = channel(closed, slice(None), slice(inputs))
        return SP, channel(closed, slice(None), slice(inputs, None))

    @cached_property
    def sensitivity_peak(self) -> float:
        """The H-infinity norm of `S`: infinite for an unstable loop."""
        if not self.stable or self.parts.kept.order:
            return np.inf
        S = self.parts.of_inputs(slice(self.plant.shape[1], None))
        return norm(S, Weighting(S.stable.shape, self.discrete), np.inf)

    @cached_property
    def controller_parts(self) -> Split:
        return split(self.controller, self.discrete)

    def small_gain(self, reduced: Loop) -> float:
        """Return the L-infinity norm of ``(K - Kr) S P``."""
        error = difference(self.controller_parts, reduced.controller_parts)
        pairs = zip_longest(self.derivatives, reduced.derivatives, fillvalue=np.zeros(1))
        if np.any(gaps := [own - other for own, other in pairs]):
            return improper_peak(error, gaps, self.weighting().pair[0])
        return norm(error, self.weighting(), np.inf, beyond_axis=True)

    def unstable_controller_poles(self) -> int:
        return self._all_controller_modes.kept.order

    @cached_property
    def _all_controller_modes(self) -> Split:
        if self.controller_parts.order == self.controller.order:
            return self.controller_parts
        return split(self.controller, self.discrete, prune=False)


def _are_poles_of(A: Array, poles: Array, margins: Array, discrete: bool) -> bool:
    """Compare computed eigenvalues with the determinant, where they decide about stability.

    That is at zero frequency, and at the frequency of the worst pole if it is lightly damped.
    """
    worst = poles[margins.argmin()]
    points = [0.0]
    if GAP * abs(margins.min()) < np.abs(A).max() and worst.imag:
        points.append(np.expm1(1j * np.angle(1 + worst)) if discrete else 1j * worst.imag)
    for point in points:
        sign, size = np.linalg.slogdet(point * np.eye(len(A)) - A)
        ratio = np.exp(np.log(point - poles).sum() - size) / sign
        if not abs(ratio - 1) <= _SAME_DETERMINANT:
            return False
    return True
