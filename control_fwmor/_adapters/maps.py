"""The maps between the states of a model and those of its reduction."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._linalg.realization import Realization
from .._problem.large.densify import ROUGH, preferred_form
from .._problem.poles.split import split
from .._problem.projection import ImproperStates, maps_between
from .arguments.request import Emphasis, Request
from .guard import numerics, warn
from .models.accepted import Model, Weight
from .models.system import System, as_system


def state_maps(
    sys: Model,
    reduced: Model,
    weight: Weight | None = None,
    *,
    output_weight: Model | None = None,
    plant: Model | None = None,
    sign: float | None = None,
    loop: str | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the maps ``xr = left @ x`` and ``x ~ right @ xr`` between full and reduced states.

    `left` carries an initial state over: from ``left @ x``, the free response of `reduced`
    is the closest to that of `sys` from `x`, as seen through `output_weight`. `right` reads
    the full state back: with white noise through `weight` as the input of both models,
    ``right @ xr`` is the least-squares estimate of `x`. Unstable modes and integrators that
    both models have are mapped exactly.

    At an unweighted H2 optimum, ``left @ right`` is the identity and `reduced` is
    ``(left @ A @ right, left @ B, C @ right)``. For other reductions each map is still
    the best of its kind, but `left` is in general not the inverse of `right`.

    Parameters
    ----------
    sys, reduced : LTI
        State-space models; the maps are in their own coordinates. `reduced` may come from
        any method. A large sparse `sys` stays sparse.
    weight, output_weight, plant, sign, loop
        As for `fw_h2_reduce`. Give those that `reduced` was made with.

    Returns
    -------
    left : (r, n) ndarray
    right : (n, r) ndarray
        Where the input drives algebraic states directly, that part of them is left out.

    Warns
    -----
    ReductionWarning
        If the unstable parts differ, and there is no `plant` to explain it. Either way the
        maps then fit only the first moments, before the responses grow apart.

    Examples
    --------
    >>> import numpy as np, control, control_fwmor as fw
    >>> G = control.ss(np.diag([-1.0, -2, -30]), [1, 1, 1], [1, 1, 1], 0)
    >>> Gr = fw.fw_h2_reduce(G, 2)
    >>> left, right = fw.state_maps(G, Gr)
    >>> np.allclose(left @ right, np.eye(2)), np.allclose(left @ G.A @ right, Gr.A)
    (True, True)
    >>> times = np.linspace(0, 5, 51)
    >>> x, xr = (control.step_response(model, times).states for model in (G, Gr))
    >>> bool(abs(x - right @ xr).max() < 0.2 * abs(x).max())
    True
    """
    other = as_system(reduced, "reduced")
    request = Request(sys, Emphasis(weight, output_weight, plant, sign, loop), (other,))
    for system in (request.system, other):
        _require_states(system)
    model, small = request.system.matrices, other.matrices
    if not isinstance(small, Realization):
        raise TypeError("`reduced` is sparse. Pass the full model first, and then the small one.")
    if small.order > model.order:
        raise ValueError(
            f"`reduced` has {small.order} states and `sys` has only {model.order}. Pass the full "
            "model first, and then the small one."
        )
    with numerics(request.dense_order):
        dense, norm, *_ = request.prepare(ROUGH)
        if isinstance(model, Realization):
            if all(map(np.array_equal, model[:3], small[:3])):
                return np.eye(model.order), np.eye(model.order)
            model = preferred_form(model)
        try:
            maps = maps_between(model, split(dense.model, request.discrete), small, norm.stand_in)
        except ImproperStates:
            raise ValueError(
                "some algebraic states of `sys` are derivatives of its input, so no map of the "
                "reduced states gives them. Eliminate them first, with `sys.to_statespace()`."
            ) from None
    if not maps.shared and plant is None:
        warn(
            "`sys` and `reduced` have different unstable parts, so their responses grow apart and "
            "the maps hold for a short time only. Check that `reduced` is a reduction of `sys`."
        )
    return maps.left, maps.right


def _require_states(system: System) -> None:
    if not system.states_are_given:
        raise TypeError(
            f"`{system.role}` is a transfer function, which has no states to map. Pass a "
            "state-space model, in the coordinates that your states refer to."
        )
