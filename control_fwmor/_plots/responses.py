"""The frequency responses of a model and its reductions."""

from __future__ import annotations

import control
import numpy as np

from .._adapters.arguments.request import DataRequest, Emphasis, Request, request_for
from .._adapters.guard import numerics
from .._adapters.models.accepted import (
    Band,
    Frequencies,
    Labels,
    Model,
    ModelOrData,
    Models,
    PlotAxes,
    Weight,
)
from .._adapters.models.dense_form import dense_form, dense_model
from .._adapters.models.system import System
from .._linalg.realization import Array
from .._problem.measures.weighted_norm import from_image
from .canvas import FULL, GUIDE, Canvas, Style
from .curves import Curve, ReductionCurves, measured_curves, reduction_curves, singular_values
from .scales import NOISE, Clock, frequency_scale, log_scale, log_ticks, peak, positive
from .series import full_label, labelled_models

_DATA: Style = {"color": "black", "linestyle": "none", "marker": ".", "markersize": 2.5}
_LESSER: Style = {"linewidth": 0.8, "alpha": 0.55}
# How far the axes follow the full model down, and an error or a weight below its own peak.
_MODEL_RANGE, _ERROR_RANGE = 1e-7, 1e-3
# How far they follow a curve above the full model's peak, or an error outside the band.
_HEADROOM = 100


def reduction_plot(
    sys: ModelOrData,
    reduced: Models,
    weight: Weight | None = None,
    *,
    output_weight: Model | None = None,
    plant: Model | None = None,
    sign: float | None = None,
    loop: str | None = None,
    band: Band | None = None,
    omega: Frequencies | None = None,
    ax: PlotAxes | None = None,
    label: Labels | None = None,
    title: str | None = None,
) -> control.ControlPlot:
    """Plot the singular values of a model and its reductions, and below them the weighted error.

    The weights are shaded, and scaled by a power of ten where they would not fit. The lower
    panel shows the largest singular value of ``output_weight * (sys - reduced) * weight``,
    beside that of the weighted full model. Under ``loop="norm"`` and ``"response"`` the
    weights are those of the first-order change of the closed loop. A `band` is tinted, and
    the error is drawn outside it too.

    Parameters
    ----------
    sys : LTI, SparseStateSpace or FrequencyResponseData
        The full model. Measured data are drawn as dots, and have errors only in the band.
    reduced : LTI, list of LTI or dict
        Its approximations. The keys of a dict are their labels.
    weight, output_weight, plant, sign, loop, band
        As for `fw_h2_reduce`.
    omega : array_like, optional
        The frequencies, or ``[low, high]``, in rad/s (rad/sample for ``dt=True``). The default
        grid resolves every resonance. A discrete response ends at the Nyquist frequency.
    ax : sequence of two matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure. Legends go to the right of the axes.
    label : str or sequence of str, optional
        A label for each reduced model. Labels and titles are plain text: ``$`` is a dollar sign.
    title : str, optional
        Only a new figure has a default title; an empty string leaves it out.

    Returns
    -------
    control.ControlPlot
        With two rows. The lines of each panel are those of `sys`, of each reduced model, and
        in the upper panel of the weights.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, control_fwmor as fw
    >>> P, K = fw.examples.four_disks(), fw.examples.four_disk_controller()
    >>> plot = fw.reduction_plot(K, fw.fw_h2_reduce(K, [2, 4], plant=P), plant=P)
    >>> [line.get_label() for line in plot.lines[0, 0]]
    ['full, order 8', 'order 2', 'order 4', 'weight × 1e-3']
    >>> plt.close(plot.figure)
    """
    labels, others = labelled_models(reduced, label)
    emphasis = Emphasis(weight, output_weight, plant, sign, loop, band)
    request = request_for(sys, emphasis, tuple(others))
    clock = Clock(request.dt)
    grid = clock.grid(omega)
    with numerics(request.dense_order):
        curves = _curves(request, others, grid)
    if isinstance(request, DataRequest):
        first, first_style = f"data, {len(request.system.omega)} points", _DATA
    else:
        first, first_style = full_label(request.system), FULL
    weights = {side: curves.weights[side] for side in _weighted_sides(request)}
    edges = from_image(np.array(request.band), clock.discrete)

    canvas = Canvas(ax, 2)
    names, styles = [first, *labels], [first_style, *canvas.styles(len(labels))]
    scale = f"full model{', weighted' if weights or request.is_relative else ''}\n(for scale)"
    for name, model, error, style in zip(names, curves.models, curves.errors, styles, strict=True):
        canvas.draw(0, model.omega / clock.period, model.gains[:, 0], name, **style)
        if model.gains.shape[1] > 1:
            canvas.draw(0, model.omega / clock.period, model.gains[:, 1:], **style | _LESSER)
        label = scale if style is first_style else None
        canvas.draw(1, error.omega / clock.period, error.gains, label, **style)
    _fit_limits(canvas, curves, edges)
    _shade_weights(canvas, weights, clock)
    shown = curves.models[-1].omega / clock.period
    if band is not None:
        low, high = np.clip(edges / clock.period, shown[0], shown[-1])
        canvas.shade(low, high, "band")
    error_name = (
        "Relative error" if request.is_relative else "Weighted error" if weights else "Error"
    )
    for panel, name in enumerate(["Singular values", error_name]):
        frequency_scale(canvas.axes[panel], shown)
        canvas.name_axes(panel, clock.frequency_label, name)
    return canvas.finish(title, f"Reduction of {request.system.name}")


def _curves(
    request: Request | DataRequest, others: list[System], grid: Array | None
) -> ReductionCurves:
    if isinstance(request, DataRequest):
        data = request.system
        omega = data.angles(request.period) if request.discrete else data.omega
        models = [dense_model(other, request.discrete) for other in others]
        all_data = Curve(omega, singular_values(data.values))
        return measured_curves(all_data, request.prepare(), models, grid)
    dense, norm, *_ = request.prepare()
    models = [dense.model, *(dense_form(other, norm.stand_in).model for other in others)]
    return reduction_curves(models, norm, grid, dense.surrogate_error is not None)


def _weighted_sides(request: Request | DataRequest) -> list[str]:
    """Name the weights to draw; that of the relative error would only mirror the model."""
    if request.plant is not None:
        return ["input"] if request.objective == "stability" else ["input", "output"]
    return [{"weight": "input", "output_weight": "output"}[role] for role in request.weights]


def _fit_limits(canvas: Canvas, curves: ReductionCurves, edges: Array) -> None:
    """Follow the full model down its range, and further where the error counts."""
    full, omega = curves.models[0], curves.errors[0].omega
    is_inside = (omega >= edges[0]) & (omega <= edges[1])
    counted = is_inside if is_inside.any() else ~is_inside
    errors = [error.gains[counted] for error in curves.errors]
    top = peak(full.gains) or peak(*(model.gains for model in curves.models)) or 1.0
    is_looked_at = np.isin(full.omega, omega[counted][errors[0] >= 0.1 * peak(errors[0])])
    looked_at = positive([full.gains[is_looked_at, 0]]).min(initial=top)
    lowest = positive([full.gains]).min(initial=top)
    floor = max(lowest / 10, min(_MODEL_RANGE * top, looked_at / _HEADROOM))
    log_scale(canvas.axes[0], floor, _HEADROOM * top)
    peaks = np.array([peak(error) for error in errors])
    floor = _ERROR_RANGE * peaks[peaks >= NOISE * peaks.max()].min()
    log_scale(canvas.axes[1], floor, _HEADROOM * peaks.max() or np.inf)


def _shade_weights(canvas: Canvas, weights: dict[str, Curve], clock: Clock) -> None:
    axes = canvas.axes[0]
    bottom, top = axes.get_ylim()
    drawn = []
    for side, (omega, gain) in weights.items():
        name = "weight" if list(weights) == ["input"] else f"{side} weight"
        height = peak(gain) or top
        if not bottom * (top / bottom) ** 0.4 <= height <= 10 * top:
            power = int(np.floor(np.log10(top / height) + 0.3))
            gain, name = gain * 10.0**power, f"{name} × 1e{power}" if power else name
        style = {"color": "0.62", "linestyle": "-" if side == "input" else "--"}
        canvas.draw(0, omega / clock.period, gain, name, **GUIDE | style)
        drawn.append(Curve(omega / clock.period, gain))
    floors = (max(gain.min(initial=top) / 1.3, _ERROR_RANGE * peak(gain)) for _, gain in drawn)
    bottom = min([bottom, *(floor or top for floor in floors)])
    axes.set_ylim(bottom, max(top, 1.3 * peak(*(gain for _, gain in drawn))))
    for omega, gain in drawn:
        axes.fill_between(omega, bottom, gain.clip(bottom), color="0.5", alpha=0.12, linewidth=0)
    log_ticks(axes)
