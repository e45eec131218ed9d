"""The one way in: a model is recognised once, checked once, and becomes a `System`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import control
import scipy.sparse as sp

from ..._linalg.realization import Array, Realization
from ..._linalg.sparse.pencil import SparseRealization
from .accepted import Argument, Timebase
from .matrices import checked_dt, realize_gain, realize_matrices
from .recognise import Gain, Matrices, Polynomials, ZerosPoles, recognised
from .transfer import realize_polynomials, realize_roots, without_derivatives

# Periods or frequencies this close are one: 3 * 0.1 is not 0.3, and files may be single precision.
SAME_TIMING = 1e-7


@dataclass(frozen=True, kw_only=True)
class System(Argument):
    """A model, with its own copy of the matrices.

    `states_are_given` is False for a realization made here, whose hidden modes are artefacts.
    An improper controller is the sum of `matrices` and ``s^(j + 1) derivatives[j]``.
    `if_rounded` realizes the same polynomials, read as the rounded work of another program.
    """

    matrices: Realization | SparseRealization
    states_are_given: bool = True
    given_as_sparse: bool = False
    derivatives: tuple[Array, ...] = ()
    if_rounded: Realization | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices.shape

    @property
    def is_static(self) -> bool:
        return not self.matrices.order and not self.derivatives


def as_system(model: object, role: str, may_be_improper: bool = False) -> System:
    """Check and copy any supported model, passed as the argument called `role`."""
    given, owner = recognised(model, role), f"`{role}`"
    dt = checked_dt(given.dt, f"`dt` of {owner}")
    form = given.form
    derivatives: tuple[Array, ...] = ()
    if may_be_improper and not dt and isinstance(form, Polynomials | ZerosPoles):
        form, derivatives = without_derivatives(form, owner)
    matrices: Realization | SparseRealization
    if_rounded = None
    match form:
        case Matrices(A, B, C, D, E):
            matrices = realize_matrices(A, B, C, D, E, owner)
        case Polynomials(numerators, denominators):
            matrices = realize_polynomials(numerators, denominators, owner, bool(dt))
            if_rounded = realize_polynomials(numerators, denominators, owner, bool(dt), True)
        case ZerosPoles(zeros, poles, gain):
            matrices = realize_roots(zeros, poles, gain, owner)
        case Gain(D):
            matrices = realize_gain(D, owner)
    return System(
        matrices=matrices,
        dt=0 if derivatives else dt,
        role=role,
        name=given.name or role,
        inputs=complete_labels(given.inputs, matrices.shape[1]),
        outputs=complete_labels(given.outputs, matrices.shape[0]),
        is_harold=given.is_harold,
        states_are_given=isinstance(given.form, Matrices | Gain),
        given_as_sparse=isinstance(given.form, Matrices) and sp.issparse(given.form.A),
        derivatives=derivatives,
        if_rounded=if_rounded,
    )


def complete_labels(labels: list[str] | None, count: int) -> list[str] | None:
    """Drop labels that have become too few: python-control lists a repeated one only once."""
    return labels if labels and len(labels) == count else None


def require_shape(system: Argument, shape: tuple[int, int], reason: str) -> None:
    if system.shape != shape:
        raise control.ControlDimension(
            f"`{system.role}` is {system.shape[0]} x {system.shape[1]} (outputs x inputs), but "
            f"{reason} it must be {shape[0]} x {shape[1]}."
        )


def common_dt(*systems: Argument) -> Timebase:
    """Return the timebase that the systems share; a static gain with ``dt=0`` fits any."""
    binding = [system for system in systems if system.dt or not system.is_static]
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


def _compatible(first: Timebase, second: Timebase) -> bool:
    if first is None or second is None:
        return True
    if first is True or second is True:
        return bool(first and second)
    # The absolute tolerance of `control.common_timebase` takes 1e-9 for 2e-9, and for 0.
    return math.isclose(first, second, rel_tol=SAME_TIMING)


def _timebase(dt: Timebase) -> str:
    return f"discrete (dt={dt})" if dt else "continuous (dt=0)"
