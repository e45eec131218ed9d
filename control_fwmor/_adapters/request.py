"""The arguments that most public functions share: a model with its weights or its plant."""

from __future__ import annotations

from numbers import Real
from typing import Any

import control
import numpy as np

from .._linalg.realization import Array, Realization
from .._methods.protocol import Progress, no_progress
from .._problem.dense import ACCEPTABLE, FINE, Dense, densified
from .._problem.loop import Loop
from .._problem.split import format_poles, split
from .._problem.weighting import Weighting, stable_weight
from .convert import System, as_system, common_dt
from .guard import warn
from .sparse_model import SparseStateSpace

# Up to this order a dense plant enters the loop whole, so that every pole is checked.
_MOST_STATES_WITH_ALL_POLES = 1000


def choice(value: Any, argument: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in options:
        raise ValueError(f"`{argument}` is {value!r}. Choose from {', '.join(map(repr, options))}.")
    return value.lower()


def feedback_sign(sign: Any) -> float:
    if isinstance(sign, bool) or not isinstance(sign, Real) or abs(sign) != 1:
        raise ValueError(f"`sign` is {sign!r}. Give -1 for negative feedback or +1 for positive.")
    return float(sign)


def require_shape(system: System, shape: tuple[int, int], reason: str) -> None:
    if system.shape != shape:
        raise control.ControlDimension(
            f"`{system.role}` is {system.shape[0]} x {system.shape[1]} (outputs x inputs), but "
            f"{reason} it must be {shape[0]} x {shape[1]}."
        )


def dense_form(
    system: System,
    weighting: Weighting,
    everywhere: float = FINE,
    progress: Progress = no_progress,
    may_be_unstable: bool = False,
) -> Dense:
    """Return a model or its surrogate, with a warning if that is not accurate."""
    dense = densified(system.matrices, weighting, everywhere, progress, may_be_unstable)
    if len(dense.unstable_poles) and not (
        may_be_unstable and np.isfinite(dense.surrogate_error or 0.0)
    ):
        raise _unstable_sparse_model(system.role, dense.unstable_poles)
    if (dense.surrogate_error or 0.0) > ACCEPTABLE:
        warn(
            f"the sparse model `{system.role}` could be approximated only to a relative error of "
            f"{dense.surrogate_error:.1e} by {dense.model.order} states, and all results are "
            "uncertain by as much. A narrower weight needs fewer states."
        )
    return dense


def _unstable_sparse_model(role: str, poles: Array) -> ValueError:
    return ValueError(
        f"the sparse model `{role}` is unstable (poles at {format_poles(poles)}), and only dense "
        "models can have such poles kept. Pass it as a `control.StateSpace` if it is small "
        "enough, or stabilise it first."
    )


def loop_member(system: System, discrete: bool, progress: Progress = no_progress) -> Realization:
    """Return a plant or a controller; hidden modes count only if the caller chose the states."""
    if (
        isinstance(system.matrices, Realization)
        and system.matrices.order <= _MOST_STATES_WITH_ALL_POLES
    ):
        dense = Dense(system.matrices)
    else:
        dense = dense_form(
            system, Weighting(system.shape, discrete), FINE, progress, may_be_unstable=True
        )
    if system.states_are_given and dense.surrogate_error is None:
        return dense.model
    return without_hidden_poles(dense.model, discrete)


def without_hidden_poles(model: Realization, discrete: bool) -> Realization:
    """Drop the unstable modes that do not affect the response, if there are any."""
    parts = split(model, discrete)
    return model if parts.order == model.order else parts.joined()


class Request:
    """A model with the weights on its error, checked against each other."""

    def __init__(
        self,
        sys: Any,
        weight: Any = None,
        output_weight: Any = None,
        plant: Any = None,
        sign: Any = -1,
        loop: Any = "stability",
        others: tuple[System, ...] = (),
    ) -> None:
        if plant is not None and (weight is not None or output_weight is not None):
            raise ValueError(
                "a weight and `plant` were both given, but `plant` sets the weights itself. Pass "
                "one of them; `closed_loop_weight` gives the loop's weight, to combine with yours."
            )
        self._sign = feedback_sign(sign)
        self._performance = choice(loop, "loop", ("stability", "performance")) == "performance"
        if self._performance and plant is None:
            raise ValueError('loop="performance" takes its weights from the loop: pass `plant`.')
        self.system = as_system(sys, "sys")
        self.is_sparse = isinstance(sys, SparseStateSpace)
        given = {"weight": weight, "output_weight": output_weight, "plant": plant}
        self._given = {role: as_system(M, role) for role, M in given.items() if M is not None}
        self._check_shapes()
        systems = (self.system, *self._given.values(), *others)
        dt = common_dt(*systems)
        self.discrete = bool(dt)
        # A result keeps the timebase of `sys`, unless that leaves it open.
        self.dt = self.system.dt if bool(self.system.dt) == self.discrete else dt
        self.dense_order = max(
            (s.matrices.order for s in systems if isinstance(s.matrices, Realization)), default=0
        )

    def prepare(
        self, everywhere: float = FINE, progress: Progress = no_progress
    ) -> tuple[Dense, Weighting, Loop | None]:
        """Return the dense model, its weights and its loop; see `densified` for `everywhere`."""
        shape, discrete = self.system.shape, self.discrete
        if "plant" not in self._given:
            weighting = Weighting(shape, discrete, *map(self._weight, ("weight", "output_weight")))
            return self._dense(weighting, everywhere, progress), weighting, None
        dense = self._dense(Weighting(shape, discrete), FINE, progress)
        plant = loop_member(self._given["plant"], discrete, progress)
        loop = Loop(plant, dense.model, self._sign, discrete).without_hidden_poles()
        progress("closing the loop")
        return dense, loop.weighting(self._performance), loop

    def _dense(self, weighting: Weighting, everywhere: float, progress: Progress) -> Dense:
        dense = dense_form(self.system, weighting, everywhere, progress)
        # A small model is refused like a large one, so that refining a mesh changes nothing.
        is_small = self.is_sparse and dense.surrogate_error is None
        if is_small and len(poles := split(dense.model, self.discrete).kept_poles):
            raise _unstable_sparse_model("sys", poles)
        return dense

    def _weight(self, role: str) -> Realization | None:
        if role not in self._given:
            return None
        system = self._given[role]
        model = dense_form(system, Weighting(system.shape, self.discrete)).model
        return stable_weight(model, self.discrete, role)

    def _check_shapes(self) -> None:
        outputs, inputs = self.system.shape
        for role, system in self._given.items():
            if role == "plant":
                require_shape(system, (inputs, outputs), "to close the loop with `sys`")
            elif system.shape != (1, 1) and role == "weight":
                reason = "to feed the inputs of `sys`, unless it is SISO,"
                require_shape(system, (inputs, system.shape[1]), reason)
            elif system.shape != (1, 1):
                reason = "to take the outputs of `sys`, unless it is SISO,"
                require_shape(system, (system.shape[0], outputs), reason)
