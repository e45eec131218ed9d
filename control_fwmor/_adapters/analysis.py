"""Public functions that measure models: norms, errors, singular values, optimality."""

from __future__ import annotations

from collections.abc import Sequence

import control
import numpy as np
from numpy.typing import NDArray

from .._linalg.realization import Realization
from .._methods.interpolation.transform import transform
from .._problem.large.densify import FINE, ROUGH
from .._problem.norms import difference, norm
from .._problem.objectives.limits import ModelLimits
from .._problem.objectives.on_the_loop import OnTheLoop
from .._problem.objectives.posed import Posed
from .._problem.poles.split import Split, format_poles, split
from .arguments.options import checked_norm
from .arguments.request import DataRequest, Emphasis, Request, request_for
from .guard import numerics
from .models.accepted import Band, Model, ModelOrData, Norm, Weight
from .models.dense_form import dense_form, dense_model
from .models.export import like
from .models.system import as_system
from .reports import HaleviResiduals, InterpolationResiduals, OptimalityResiduals


def fw_norm(
    sys: Model,
    weight: Weight | None = None,
    *,
    output_weight: Model | None = None,
    band: Band | None = None,
    p: Norm = 2,
) -> float:
    """Return the H2 or H-infinity norm of ``output_weight * sys * weight``.

    Parameters
    ----------
    sys, weight, output_weight, band
        As for `fw_h2_reduce`.
    p : {2, "inf"}
        Which norm.

    Returns
    -------
    float
        Infinite if the product is unstable or, for the continuous H2 norm, has a feedthrough.
        In a band, the squared H2 norm is ``1 / pi`` times the integral over it.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> G = control.tf(1, [1, 1])
    >>> round(fw.fw_norm(G, G), 9), round(fw.fw_norm(G, 3, p="inf"), 9)
    (0.5, 3.0)
    """
    kind, request = checked_norm(p), Request(sys, Emphasis(weight, output_weight, band=band))
    with numerics(request.dense_order):
        posed = request.prepare(ROUGH)
        return posed.norm.of(split(posed.dense.model, request.discrete), kind)


def fw_error(
    sys: ModelOrData,
    reduced: Model,
    weight: Weight | None = None,
    *,
    output_weight: Model | None = None,
    plant: Model | None = None,
    sign: float | None = None,
    loop: str | None = None,
    band: Band | None = None,
    p: Norm = 2,
    relative: bool = True,
) -> float:
    """Return the norm of ``output_weight * (sys - reduced) * weight``.

    Parameters
    ----------
    sys, reduced : LTI
        The full model or its measured response, and any approximation of it. Unstable parts
        that they share cancel.
    weight, output_weight, plant, sign, loop, band
        As for `fw_h2_reduce`. Under ``loop="norm"`` the error is the closed loop's norm less
        the full controller's, so it can be negative.
    p : {2, "inf"}
        Which norm.
    relative : bool
        Divide by the weighted norm of the stable part of `sys`, without its `D` where that
        would make the norm infinite; under "norm" and "response", by that of the full loop.

    Returns
    -------
    float
        Infinite if the weighted error is unstable or has no finite norm.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> G = control.tf(1, [1, 1])
    >>> round(fw.fw_error(G, 0.9 * G, fw.lowpass_weight(2.0)), 9)
    0.1
    """
    kind, other = checked_norm(p), as_system(reduced, "reduced")
    request = request_for(sys, Emphasis(weight, output_weight, plant, sign, loop, band), (other,))
    with numerics(request.dense_order):
        if isinstance(request, DataRequest):
            small = dense_model(other, request.discrete)
            return request.prepare().error(small, kind, bool(relative))
        posed = request.prepare(ROUGH)
        small = dense_form(other, posed.norm.stand_in, request.unweighted_rtol(ROUGH)).model
        return posed.error(small, kind, bool(relative))


def fw_hsvd(
    sys: Model,
    weight: Weight | None = None,
    *,
    output_weight: Model | None = None,
    plant: Model | None = None,
    sign: float | None = None,
    loop: str | None = None,
    band: Band | None = None,
) -> NDArray[np.float64]:
    """Return the weighted Hankel singular values of the stable part, largest first.

    Parameters
    ----------
    sys, weight, output_weight, plant, sign, loop, band
        As for `fw_balanced_reduction`.

    Returns
    -------
    ndarray
        One value for each state but the unstable ones. For a large `SparseStateSpace`,
        only the leading values.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> fw.fw_hsvd(control.tf([1, 101, 100], [1, 1010, 10000])).round(4)
    array([0.4558, 0.0392])
    """
    request = Request(sys, Emphasis(weight, output_weight, plant, sign, loop, band))
    with numerics(request.dense_order):
        weighted = request.prepare(FINE).weighted()
        values, part = weighted.hankel_values(), weighted.part
    states = (part.model if request.system.given_as_sparse else request.system.matrices).order
    return np.pad(values, (0, max(0, states - part.parts.kept.order - len(values))))


def fw_transform(sys: Model, weight: Model) -> control.StateSpace:
    """Return F[G] of Breiten, Beattie and Gugercin, for which ``<G, H>_W = <F[G], H>``.

    It is the stable part of ``G(s) W(s) W(-s)^T``, and has the poles of both.

    Parameters
    ----------
    sys, weight : LTI
        Stable models. In continuous time ``D @ D_w`` must be zero.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> F = fw.fw_transform(control.tf(1, [1, 2]), control.tf(1, [1, 1]))
    >>> F.nstates, round(float(F.dcgain()), 6)
    (2, 0.333333)
    """
    request = Request(sys, Emphasis(weight))
    with numerics(request.dense_order):
        posed = request.prepare(FINE)
        if not posed.norm.is_rational:
            raise ValueError(
                "`weight` must be stable for F[G], and a model. Give it no integrator."
            )
        parts = _stable(split(posed.dense.model, request.discrete), "`sys`", "F[G]")
        weighting = posed.norm.weighting
        if np.isinf(norm(parts, weighting, 2)):
            raise ValueError(
                "`sys` and `weight` both have a feedthrough, so the weighted H2 norm is infinite "
                "and F[G] does not exist. Subtract `D` from `sys`, or let the weight roll off."
            )
        F = transform(parts.stable, weighting.pair[0], request.discrete)
    return like(F, request.system, request.dt, f"{request.system.name}$transformed")


def optimality_residuals(
    sys: Model,
    reduced: Model,
    weight: Weight | None = None,
    *,
    output_weight: Model | None = None,
    plant: Model | None = None,
    sign: float | None = None,
    loop: str | None = None,
    feedthrough: bool = True,
) -> OptimalityResiduals:
    """Measure how far a reduced model is from a stationary point of the weighted H2 error.

    Parameters
    ----------
    sys, reduced : LTI
        The full and the reduced model, with the same unstable part.
    weight, output_weight, plant, sign, loop
        As for `fw_h2_reduce`. Under "norm" and "response" the conditions are those of the
        closed-loop cost itself, and the unstable parts may differ.
    feedthrough : bool
        False leaves out the condition on `D`, for a model that had to keep it.

    Returns
    -------
    OptimalityResiduals
        All are near zero at a local optimum.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> G, W = control.tf(1, [1, 3, 3, 1]), fw.lowpass_weight(1.0, order=1)
    >>> fw.optimality_residuals(G, fw.fw_h2_reduce(G, 2, W), W).worst < 1e-8
    True
    >>> fw.optimality_residuals(G, fw.fw_balanced_reduction(G, 2, W), W).worst > 1e-3
    True
    """
    other = as_system(reduced, "reduced")
    request = Request(sys, Emphasis(weight, output_weight, plant, sign, loop), (other,))
    with numerics(request.dense_order):
        posed = request.prepare(ROUGH)
        small = dense_form(other, posed.norm.stand_in).model
        interpolation, halevi = _residuals(posed, small, ModelLimits(bool(feedthrough)))
    return OptimalityResiduals(
        interpolation=InterpolationResiduals(*interpolation), halevi=HaleviResiduals(*halevi)
    )


def _residuals(
    posed: Posed, small: Realization, limits: ModelLimits
) -> tuple[Sequence[float], Sequence[float]]:
    if posed.cost is not None:
        if np.isinf(posed.error(small, 2, is_relative=False)):
            raise ValueError(
                "the loop with `reduced` is unstable or has an infinite H2 norm, so its cost has "
                "no derivative. `check_closed_loop` tells which."
            )
        return OnTheLoop(posed.cost, 2, None, limits).residuals(small)
    weighted, parts = posed.weighted(limits=limits), split(small, posed.norm.discrete)
    _stable(difference(weighted.part.parts, parts), "`sys - reduced`", "H2 norm")
    model = weighted.part.scaled.to_plain(parts.stable)
    if not weighted.part.problem.is_finite(model.D):
        raise ValueError(
            "`reduced` has another `D` than `sys` where infinite frequencies count, so its "
            "H2 error is infinite. Give it the same `D`."
        )
    return weighted.residuals(parts.stable)


def _stable(parts: Split, subject: str, needed: str) -> Split:
    if parts.kept.order:
        raise ValueError(
            f"{subject} is unstable (poles at {format_poles(parts.kept_poles)}), so it has no "
            f"{needed}. Pass the stable part."
        )
    return parts
