"""From the models that users bring to checked matrices, and back."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from functools import partial
from numbers import Number
from typing import Any

import control
import numpy as np
import scipy.signal
import scipy.sparse as sp

from .._linalg.realization import Realization, static_gain
from .._linalg.sparse import SparseRealization
from .._stored import output_equation, state_equation
from .matrices import (
    MAX_DENSE_STATES,
    Timebase,
    checked_dt,
    fitting_matrices,
    real_array,
    require_channels,
    require_workable_size,
    sparse_realization,
)
from .sparse_model import SparseStateSpace
from .transfer import realize_polynomials, realize_roots


@dataclass(frozen=True)
class System:
    """One argument of a public function: its own copy of the matrices, and how it came.

    `role` is the name of the argument, and stands in for `name` where the model has none.
    `states_are_given` is False for a realization made here, whose hidden modes are artefacts.
    """

    matrices: Realization | SparseRealization
    dt: Timebase
    role: str
    name: str
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    is_harold: bool = False
    states_are_given: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.matrices.shape


def as_system(model: Any, role: str) -> System:
    """Check and copy any supported model, passed as the argument called `role`."""
    if isinstance(model, control.StateSpace | control.TransferFunction):
        return _from_control(model, role)
    if isinstance(model, SparseStateSpace):
        matrices = sparse_realization(model.A, model.B, model.C, model.D, model.E, f"`{role}`")
        return System(matrices, _dt(model.dt, role), role, model.name or role)
    if isinstance(model, scipy.signal.lti | scipy.signal.dlti):
        return _from_scipy(model, role)
    if _is_harold(model, "State") or _is_harold(model, "Transfer"):
        return _from_harold(model, role)
    if isinstance(model, Number | np.ndarray) or sp.issparse(model) or _is_nested_list(model):
        return _from_gain(model, role)
    raise _wrong_type(model, role)


def common_dt(*systems: System) -> Timebase:
    """Return the timebase that the systems share; a static gain with ``dt=0`` fits any."""
    binding = [system for system in systems if system.dt or system.matrices.order]
    for k, second in enumerate(binding):
        for first in binding[:k]:
            if not _compatible(first.dt, second.dt):
                raise ValueError(
                    f"the timebases do not match: `{first.role}` is {_timebase(first.dt)} and "
                    f"`{second.role}` is {_timebase(second.dt)}. Give them the same `dt`; "
                    "`control.sample_system` discretises a continuous model."
                )
    dt = None
    for system in binding:
        dt = control.common_timebase(dt, system.dt)
    return 0 if dt is None and any(system.dt is not None for system in systems) else dt


def state_space(
    model: Realization,
    dt: Timebase,
    name: str | None = None,
    inputs: list[str] | None = None,
    outputs: list[str] | None = None,
) -> control.StateSpace:
    """Build a `control.StateSpace` that keeps every state, pickles and deep-copies."""
    A, B, C, D = (np.array(M, dtype=float, order="C") for M in model)
    given = {"name": name, "inputs": inputs, "outputs": outputs}
    labels = {key: value for key, value in given.items() if value is not None}
    result = control.StateSpace(A, B, C, D, dt=dt, remove_useless_states=False, **labels)
    result.updfcn = partial(state_equation, result)
    result.outfcn = partial(output_equation, result)
    return result


def like(model: Realization, original: System, dt: Timebase, name: str) -> Any:
    """Return a `harold.State` for a harold original, else a `StateSpace` with its labels."""
    if not original.is_harold:
        return state_space(model, dt, name, original.inputs, original.outputs)
    matrices = [np.array(M) for M in (model if model.order else [model.D])]
    return sys.modules["harold._classes"].State(*matrices, dt=float(dt) if dt else None)


def _from_control(model: control.StateSpace | control.TransferFunction, role: str) -> System:
    has_states = isinstance(model, control.StateSpace)
    if has_states:
        matrices = _from_matrices(model.A, model.B, model.C, model.D, role)
    else:
        matrices = realize_polynomials(model.num, model.den, f"`{role}`", bool(model.dt))
    # python-control lists a repeated label only once.
    inputs = list(model.input_labels) if len(model.input_labels) == matrices.shape[1] else None
    outputs = list(model.output_labels) if len(model.output_labels) == matrices.shape[0] else None
    dt = _dt(model.dt, role)
    return System(matrices, dt, role, model.name, inputs, outputs, states_are_given=has_states)


def _from_scipy(model: Any, role: str) -> System:
    dt = _dt(model.dt, role) if isinstance(model, scipy.signal.dlti) else 0
    if isinstance(model, scipy.signal.StateSpace):
        return System(_from_matrices(model.A, model.B, model.C, model.D, role), dt, role, role)
    if isinstance(model, scipy.signal.ZerosPolesGain):
        matrices = realize_roots(model.zeros, model.poles, model.gain, f"`{role}`")
    else:
        numerators = [[row] for row in np.atleast_2d(model.num)]
        matrices = realize_polynomials(
            numerators, [[model.den]] * len(numerators), f"`{role}`", bool(dt)
        )
    return System(matrices, dt, role, role, states_are_given=False)


def _from_harold(model: Any, role: str) -> System:
    has_states, dt = _is_harold(model, "State"), _dt(model.SamplingPeriod or 0, role)
    if has_states:
        matrices = _from_matrices(model.a, model.b, model.c, model.d, role)
    elif isinstance(model.num, list):
        matrices = realize_polynomials(model.num, model.den, f"`{role}`", bool(dt))
    else:
        matrices = realize_polynomials([[model.num]], [[model.den]], f"`{role}`", bool(dt))
    return System(matrices, dt, role, role, is_harold=True, states_are_given=has_states)


def _from_gain(gain: Any, role: str) -> System:
    D = real_array(gain, f"`{role}`")
    if D.ndim != 2 and D.size != 1:
        raise control.ControlDimension(
            f"`{role}` is an array of shape {D.shape}, but a static gain is a number or a 2-D "
            "array. For one gain on each channel, use `numpy.diag`."
        )
    D = D if D.ndim == 2 else D.reshape(1, 1)
    require_channels(D.shape, f"`{role}`")
    return System(static_gain(D), None, role, role)


def _from_matrices(A: Any, B: Any, C: Any, D: Any, role: str) -> Realization | SparseRealization:
    owner = f"`{role}`"
    if A.shape[0] > MAX_DENSE_STATES:
        require_workable_size(A, None, owner)
        return sparse_realization(A, B, C, D, None, owner)
    A = real_array(A, f"`A` of {owner}")
    return Realization(A, *fitting_matrices(A.shape, B, C, D, owner))


def _is_harold(model: Any, kind: str) -> bool:
    return any(
        base.__name__ == kind and base.__module__.partition(".")[0] == "harold"
        for base in type(model).__mro__
    )


def _is_nested_list(model: Any) -> bool:
    """Tell a list of numbers or of rows from a list of models or of matrices."""
    if not isinstance(model, list):
        return False
    rows = (row if isinstance(row, list) else [row] for row in model)
    return all(isinstance(entry, Number) for row in rows for entry in row)


def _wrong_type(model: Any, role: str) -> TypeError:
    if isinstance(model, control.FrequencyResponseData):
        return TypeError(
            f"`{role}` is frequency-response data ({len(model.omega)} points), which has no "
            "poles or states. Fit a transfer function or a state-space model to it first."
        )
    if isinstance(model, control.NonlinearIOSystem):
        return TypeError(
            f"`{role}` is a nonlinear system. Linearise it first, with `control.linearize`."
        )
    advice: dict[type, str] = {
        tuple: " Pass the tuple to `control.ss` or `control.tf` first.",
        list: " Pass one model at a time.",
        str: " `load_mat` reads a model from a file.",
    }
    return TypeError(
        f"`{role}` is of type {type(model).__name__}, not a linear model. Give a python-control "
        "`StateSpace` or `TransferFunction`, a `SparseStateSpace`, a scipy.signal or harold "
        f"model, or a number or 2-D array for a static gain.{advice.get(type(model), '')}"
    )


def _dt(dt: Any, role: str) -> Timebase:
    return checked_dt(dt, f"`dt` of `{role}`")


def _compatible(first: Timebase, second: Timebase) -> bool:
    if first is None or second is None:
        return True
    if first is True or second is True:
        return bool(first and second)
    # The absolute tolerance of `control.common_timebase` takes 1e-9 for 2e-9, and for 0.
    return math.isclose(first, second, rel_tol=1e-7)


def _timebase(dt: Timebase) -> str:
    return f"discrete (dt={dt})" if dt else "continuous (dt=0)"
