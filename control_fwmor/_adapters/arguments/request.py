"""The arguments that most public functions share: a model with its weights or its plant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

import control
import numpy as np

from ..._linalg.realization import Realization
from ..._methods.protocol import Progress, no_progress
from ..._problem.large.densify import FINE
from ..._problem.measures.given_weights import GivenWeights, checked_weight
from ..._problem.measures.measurement import Measurement
from ..._problem.objectives.posed import LOOP_OBJECTIVES, Posed
from ..._problem.poles.audit import Audits
from ..._problem.weighting import Weighting
from ..models.accepted import Argument, Band, Model, Weight
from ..models.dense_form import dense_form, dense_model
from ..models.measured import Measured, as_measured
from ..models.system import SAME_TIMING, System, as_system, common_dt, require_shape
from .options import checked_band, choice, feedback_sign
from .plants import closed_with, is_generalised, single_plant

_Kind = TypeVar("_Kind", bound=Argument)


@dataclass(frozen=True)
class Emphasis:
    """The arguments that say what an error means, as the caller gave them."""

    weight: Weight | None = None
    output_weight: Model | None = None
    plant: Model | None = None
    sign: float | None = None
    loop: str | None = None
    band: Band | None = None


class _Request(Generic[_Kind]):
    """A model or its data with the weights on its error, checked against each other.

    `others` are approximations of it.
    """

    def __init__(self, system: _Kind, given: Emphasis, others: tuple[System, ...]) -> None:
        self.system, self.is_relative = system, isinstance(given.weight, str)
        if self.is_relative:
            choice(given.weight, "weight", ("relative",))
        if given.plant is not None and (
            given.weight is not None or given.output_weight is not None
        ):
            raise ValueError(
                "a weight and `plant` were both given, but `plant` sets the weights itself. Pass "
                "one of them; `closed_loop_weight` gives the loop's weight, to combine with yours."
            )
        weights = {"weight": None if self.is_relative else given.weight}
        weights["output_weight"] = given.output_weight
        self.weights = {
            role: self._checked(W, role) for role, W in weights.items() if W is not None
        }
        self._check_shapes()
        self.plant = None if given.plant is None else single_plant(given.plant)
        self._sign = None if given.sign is None else feedback_sign(given.sign)
        self.objective = self._checked_objective(given.loop)
        plants = [] if self.plant is None else [self.plant]
        # A weight by point is only numbers, and arithmetic on data loses their `dt`.
        rational = [W for W in self.weights.values() if isinstance(W, System)]
        systems: list[Argument] = [system, *rational, *plants, *others]
        dt = common_dt(*systems)
        self.discrete = bool(dt)
        # A result keeps the timebase of `sys`, unless that leaves it open.
        self.dt = system.dt if bool(system.dt) == self.discrete else dt
        self.period = float(dt or 1)
        self.band = checked_band(given.band, self.period if self.discrete else None)
        for other in others:
            require_shape(other, system.shape, "to approximate `sys`")
        models = [s.matrices for s in systems if isinstance(s, System)]
        self.dense_order = max((M.order for M in models if isinstance(M, Realization)), default=0)

    @property
    def has_matrix_output_weight(self) -> bool:
        if self.plant is None:
            return "output_weight" in self.weights and self.weights["output_weight"].shape != (1, 1)
        if self.objective == "performance":
            return self.system.shape != (1, 1)
        # With one control signal the first-order weight is a column, as good as a scalar.
        return self.objective != "stability" and self.system.shape[0] > 1

    def _checked(self, weight: object, role: str) -> System | Measured:
        if not isinstance(weight, control.FrequencyResponseData):
            return as_system(weight, role)
        if not isinstance(data := self.system, Measured):
            raise TypeError(
                f"`{role}` is frequency-response data, which can only weigh data. Give it as a "
                "model, or give `sys` as data on the same frequencies: `control.frd(sys, omega)`."
            )
        points = as_measured(weight, role)
        ours, theirs = points.omega, data.omega
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, SAME_TIMING, 0):
            raise ValueError(
                f"`{role}` has {len(ours)} frequencies from {ours[0]:.6g} to {ours[-1]:.6g}, which "
                f"are not the {len(theirs)} of `sys`, from {theirs[0]:.6g} to {theirs[-1]:.6g}. "
                "Build it on those: `control.frd(values, sys.omega)`."
            )
        return points

    def _given_weights(self) -> GivenWeights:
        (Wi, input_audits), (Wo, output_audits) = map(self._weight, ("weight", "output_weight"))
        weighting = Weighting(self.system.shape, self.discrete, Wi, Wo, input_audits, output_audits)
        return GivenWeights(weighting, self.band, self.is_relative, 1 / self.period)

    def _weight(self, role: str) -> tuple[Realization | None, Audits]:
        if not isinstance(system := self.weights.get(role), System):
            return None, Audits()
        return checked_weight(dense_model(system, self.discrete), self.discrete, role)

    def _checked_objective(self, loop: str | None) -> str:
        generalised = self.plant and is_generalised(self.plant, self.system.shape, "`sys`")
        if loop is None:
            return "norm" if generalised else "stability"
        loop = choice(loop, "loop", LOOP_OBJECTIVES)
        if loop != "stability" and self.plant is None:
            raise ValueError(f'loop="{loop}" takes its weights from the loop: pass `plant`.')
        if loop == "norm" and not generalised:
            raise ValueError(
                'loop="norm" needs a generalised plant, with disturbances and errors besides the '
                "signals of the controller; `control.augw` and `lqg_plant` make one. For an "
                'ordinary plant use loop="response".'
            )
        return loop

    def _check_shapes(self) -> None:
        outputs, inputs = self.system.shape
        for role, system in self.weights.items():
            if system.shape != (1, 1) and role == "weight":
                reason = "to feed the inputs of `sys`, unless it is SISO,"
                require_shape(system, (inputs, system.shape[1]), reason)
            elif system.shape != (1, 1):
                reason = "to take the outputs of `sys`, unless it is SISO,"
                require_shape(system, (system.shape[0], outputs), reason)


class Request(_Request[System]):
    """A request about a model."""

    def __init__(self, sys: object, given: Emphasis, others: tuple[System, ...] = ()) -> None:
        super().__init__(as_system(sys, "sys"), given, others)

    def unweighted_rtol(self, enough: float) -> float:
        """Return how well a surrogate must fit without the weights, where that is `enough`."""
        return enough if self.plant is None and not self.is_relative else FINE

    def prepare(self, unweighted_rtol: float = FINE, progress: Progress = no_progress) -> Posed:
        """Return the dense model with its norm and its loop, or a surrogate as `densified` does."""
        unweighted_rtol = self.unweighted_rtol(unweighted_rtol)
        if self.plant is not None:
            plain = Weighting(self.system.shape, self.discrete)
            dense = dense_form(self.system, plain, unweighted_rtol, progress)
            loop = closed_with(self.plant, dense.model, self._sign, self.discrete, progress)
            progress("closing the loop")
            return Posed.in_loop(dense, loop, self.objective, self.band)
        weights = self._given_weights()
        dense = dense_form(self.system, weights.without_model().stand_in, unweighted_rtol, progress)
        if weights.need_the_model and dense.surrogate_error is not None:
            # The first surrogate has shown where these weights look.
            dense = dense_form(self.system, weights.norm_for(dense.model).stand_in, FINE, progress)
        return Posed(dense, weights.norm_for(dense.model))


class DataRequest(_Request[Measured]):
    """A request about a measured response."""

    def __init__(
        self, sys: control.FrequencyResponseData, given: Emphasis, others: tuple[System, ...] = ()
    ) -> None:
        if given.plant is not None:
            raise ValueError(
                "`sys` is frequency-response data, which has no poles to check a loop with. Fit "
                "a model to it first, without `plant`, and reduce that."
            )
        super().__init__(as_measured(sys, "sys"), given, others)

    def prepare(self) -> Measurement:
        omega = self.system.angles(self.period) if self.discrete else self.system.omega
        sides = map(self.weights.get, ("weight", "output_weight"))
        by_point = [W.values if isinstance(W, Measured) else None for W in sides]
        return Measurement(omega, self.system.values, self._given_weights(), by_point)


def request_for(
    sys: object, given: Emphasis, others: tuple[System, ...] = ()
) -> Request | DataRequest:
    """Serve the functions that take measured data as well as models."""
    kind = DataRequest if isinstance(sys, control.FrequencyResponseData) else Request
    return kind(sys, given, others)
