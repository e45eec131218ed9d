"""The dense matrices that stand for a `System`, with a warning where they fall short of it."""

from __future__ import annotations

from ..._linalg.doubts import doubt
from ..._linalg.realization import Realization
from ..._methods.protocol import Progress, no_progress
from ..._problem.large.densify import FINE, MAX_DENSE_STATES, Dense, densified
from ..._problem.large.surrogate import ACCEPTABLE
from ..._problem.poles.split import doubt_coefficients, split
from ..._problem.weighting import Weighting
from .system import System

# Up to this order a dense plant enters the loop whole, so that every pole is checked.
_MOST_STATES_WITH_ALL_POLES = 1000


def dense_form(
    system: System,
    weighting: Weighting,
    unweighted_rtol: float = FINE,
    progress: Progress = no_progress,
) -> Dense:
    """Return a model or its surrogate, with a warning where that falls short."""
    _check_coefficients(system, weighting.discrete)
    dense = densified(system.matrices, weighting, unweighted_rtol, progress)
    model, error = f"the sparse model `{system.role}`", dense.surrogate_error or 0.0
    if error > ACCEPTABLE:
        doubt(f"surrogate of {model}", error, _shortfall(system, dense))
    if dense.may_lack_poles:
        doubt(
            f"poles of {model}",
            1.0,
            f"{model} may have unstable poles that were not found: it has too many lightly damped "
            "ones to tell. Those that show in its response are kept. The poles can be counted if "
            "mass and stiffness are symmetric and given as they are, as in "
            "`SparseStateSpace.from_second_order`, and every mode is damped.",
        )
    return dense


def dense_model(system: System, discrete: bool, progress: Progress = no_progress) -> Realization:
    """Return a model, or a surrogate that is accurate at all frequencies."""
    return dense_form(system, Weighting(system.shape, discrete), FINE, progress).model


def _check_coefficients(system: System, discrete: bool) -> None:
    if system.if_rounded is not None and isinstance(system.matrices, Realization):
        doubt_coefficients(system.matrices, system.if_rounded, discrete, f"`{system.role}`")


def _shortfall(system: System, dense: Dense) -> str:
    if dense.is_at_rounding:
        return (
            f"rounding changes the response of the sparse model `{system.role}` by "
            f"{dense.surrogate_error:.1e} of its size, and all results are uncertain by as much. "
            "Its time scales are too far apart: a coarser mesh is more accurate."
        )
    way_out = ""
    if system.matrices.order <= MAX_DENSE_STATES and system.given_as_sparse:
        way_out = " Its `to_statespace()` takes the dense path then, which is exact but slow."
    return (
        f"the sparse model `{system.role}` could be approximated only to a relative error of "
        f"{dense.surrogate_error:.1e} by {dense.model.order} states, and all results are "
        f"uncertain by as much. Fewer frequencies of interest need fewer states.{way_out}"
    )


def loop_member(system: System, discrete: bool, progress: Progress = no_progress) -> Realization:
    """Return a plant or a controller; hidden modes count only if the caller chose the states."""
    model = system.matrices
    if not isinstance(model, Realization) or model.order > _MOST_STATES_WITH_ALL_POLES:
        model = dense_model(system, discrete, progress)
    else:
        _check_coefficients(system, discrete)
    return model if system.states_are_given else without_hidden_poles(model, discrete)


def without_hidden_poles(model: Realization, discrete: bool) -> Realization:
    """Drop the unstable modes that do not affect the response, if there are any."""
    parts = split(model, discrete)
    return model if parts.order == model.order else parts.joined()
