"""The plot of a loop with the full controller and with reduced ones, on every plant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import control
import numpy as np

from .._adapters.arguments.plants import Plants
from .._adapters.feedback import judged
from .._adapters.guard import numerics, warn
from .._adapters.models.accepted import (
    Blocks,
    Frequencies,
    Labels,
    Model,
    Models,
    PlantOrPlants,
    PlotAxes,
)
from .._adapters.models.system import as_system, require_shape
from .._linalg.quadrature import largest_gains
from .._linalg.realization import Array
from .._linalg.structured import Structure, d_scaled, d_scales
from .._problem.signoff.cautions import cautions
from .._problem.signoff.closed_loops import ClosedLoop, Curve, is_above_zero
from .._problem.signoff.family import Family
from .._problem.signoff.frequencies import continuous_poles, nyquist_frequency
from .._problem.signoff.judgement import Judge
from .canvas import FULL, GUIDE, Canvas, Style
from .curves import MOST_POINTS_AT_POLES, POINTS_PER_DECADE, log_sweep
from .scales import Clock, frequency_scale, log_scale
from .series import full_label, labelled_models
from .steps import step_curves, step_span

_STEP, _SENSITIVITY, _EFFORT, _MU = range(4)
_FEWEST_PANELS = 2
# Integral action takes the sensitivity to zero, and the axis follows it this far.
_LEAST_SENSITIVITY = 1e-4
# The axis of the effort reaches this far below the envelope.
_LEAST_EFFORT = 1e-2
# A curve within this share of its value at an end is flat to the eye.
_FLAT = 0.01
# An effort this many times the envelope is shown, at whatever frequency.
_NOTABLE_EFFORT = 1.5
# A curve that levels off has reached its peak at this share of it.
_AT_PEAK = 0.9
_STEPS_FOR_MU = 8


class _Design(NamedTuple):
    """One controller, with its loop on each plant."""

    label: str
    loops: Sequence[ClosedLoop]
    style: Style

    @property
    def stable_loops(self) -> list[ClosedLoop]:
        return [loop for loop in self.loops if loop.stable]


def closed_loop_plot(
    plant: PlantOrPlants,
    controller: Model,
    reduced: Models,
    sign: float | None = None,
    *,
    blocks: Blocks | None = None,
    delay: int = 0,
    omega: Frequencies | None = None,
    ax: PlotAxes | None = None,
    label: Labels | None = None,
    title: str | None = None,
) -> control.ControlPlot:
    """Plot the step response, the sensitivity and the control effort, before and after reduction.

    The first panel shows each output after a unit step in its own reference: the diagonal of
    ``I - S``, with ``S = (I - sign P K)^-1``. The second shows the largest singular value of `S`,
    and the third each actuator's gain from the measurements, a row of ``K S``, with the full
    controller's envelope. With `blocks`, a fourth shows the upper bound of mu.

    Each plant has its own lines. An unstable loop is labelled so; its step response ends where it
    leaves the axes, and it has no other curves. A measured plant has no step response, and that
    panel is left out if all are measured.

    Parameters
    ----------
    plant, controller, sign, blocks, delay
        As for `check_closed_loop`. Of a generalised plant, `P` is the channel that the controller
        closes.
    reduced : LTI, list of LTI or dict
        The controllers to compare, each as for `check_closed_loop`. The keys of a dict are their
        labels.
    ax : sequence of Axes, optional
        One for each panel. Given fewer, but at least two, the last panels are left out.
    omega, label, title : optional
        As for `reduction_plot`.

    Returns
    -------
    control.ControlPlot
        With a row for each panel. In each, the lines of the full controller come first.

    Examples
    --------
    >>> import control, matplotlib.pyplot as plt, control_fwmor as fw
    >>> P, K = control.tf(1, [1, -1]), control.tf([30], [1, 10])
    >>> plot = fw.closed_loop_plot(P, K, {"high gain": 3, "low gain": 0.5})
    >>> [line.get_label() for line in plot.lines[0, 0]]
    ['full, order 1', 'high gain', 'low gain (unstable)']
    >>> plt.close(plot.figure)
    """
    plants, K = Plants(plant), as_system(controller, "controller", may_be_improper=True)
    labels, others = labelled_models(reduced, label, may_be_improper=True)
    for Kr in others:
        require_shape(Kr, K.shape, "to approximate `controller`")
    with numerics(plants.largest_order):
        # Each sampling period has its own plants.
        families = {}
        for own in dict.fromkeys(Kr.dt for Kr in others):
            alike = [Kr for Kr in others if Kr.dt == own]
            families[own] = plants.family(K, sign, blocks=blocks, delay=delay, others=alike)
        judgements = [judged(Judge(families[Kr.dt][0]), Kr) for Kr in others]
        family, dt = next(iter(families.values()))
        clock = Clock(dt if family.given_period else 0)
        grid = clock.grid(omega)

        has_steps = any(loop.loop for loop in family.full_loops)
        panels = range(_STEP if has_steps else _SENSITIVITY, _MU + (family.blocks is not None))
        given = len(panels) if ax is None else np.size(np.array(ax, dtype=object))
        panels = panels[: max(given, _FEWEST_PANELS)]
        canvas = Canvas(ax, len(panels), share_x=not has_steps)
        designs = [_Design(full_label(K), family.full_loops, FULL)]
        designs += map(_Design, labels, (j.loops for j in judgements), canvas.styles(len(labels)))
        designs = [_labelled(design) for design in designs]
        if has_steps:
            _draw_steps(canvas, designs, clock)
        grid = _frequencies(family, designs) if grid is None else grid / clock.period
        _draw_gains(canvas, panels, designs, family, grid, clock)
        messages = [message for judgement in judgements for message in cautions(judgement)]
    for message in dict.fromkeys(messages):
        warn(message)
    count = len(plants.systems)
    name = f"{count} plants" if count > 1 else plants.systems[0].name
    return canvas.finish(title, f"Closed loop with {name}")


def _labelled(design: _Design) -> _Design:
    """Name the unstable loops, and thin the lines of many plants."""
    count, style = len(design.loops), design.style
    lost = count - len(design.stable_loops)
    note = " (unstable)" if lost == count else f" (unstable on {lost} of {count})" * bool(lost)
    if count > 1:
        style = style | {"linewidth": 0.7 * style["linewidth"], "alpha": max(count**-0.25, 0.35)}
    return _Design(design.label + note, design.loops, style)


def _draw_steps(canvas: Canvas, designs: Sequence[_Design], clock: Clock) -> None:
    others = [loop for design in designs[1:] for loop in design.stable_loops]
    span, axes = step_span(designs[0].loops, others), canvas.axes[_STEP]
    steps = {loop: step_curves(loop, span) for d in designs for loop in d.loops if loop.loop}
    stable = [values for loop, (_, values) in steps.items() if loop.stable]
    low, high = _step_limits(stable, len(stable) < len(steps))
    for label, loops, style in designs:
        modelled = [loop for loop in loops if loop in steps]
        for loop in modelled:
            times, values = steps[loop]
            values = values if loop.stable else _until_outside(values, low, high)
            name, holds = label if loop is modelled[0] else None, "steps-post" * bool(loop.period)
            canvas.draw(_STEP, times, values, name, drawstyle=holds or "default", **style)
    axes.set(xlim=(0, min(times[-1] for times, _ in steps.values())), ylim=(low, high))
    canvas.name_axes(_STEP, clock.time_label, "Step response")


def _draw_gains(
    canvas: Canvas,
    panels: range,
    designs: Sequence[_Design],
    family: Family,
    grid: Array,
    clock: Clock,
) -> None:
    names = {_SENSITIVITY: "Sensitivity", _EFFORT: "Control effort", _MU: r"Upper bound of $\mu$"}
    for row, (panel, axes) in enumerate(zip(panels, canvas.axes, strict=True)):
        if panel == _STEP:
            continue
        for design in designs:
            curves = [_gains(panel, loop, grid, family.blocks) for loop in design.stable_loops]
            # The top row has the legend, which also names a design with no stable loop.
            for k, curve in enumerate(curves or [(grid[:0], grid[:0])] * (not row)):
                canvas.draw(row, *curve, None if row or k else design.label, **design.style)
        floor = _LEAST_SENSITIVITY
        if panel == _EFFORT:
            counted = grid[grid <= family.envelope.top]
            envelope = family.envelope(counted)
            canvas.draw(row, counted, envelope, "envelope", linestyle=":", **GUIDE)
            floor = _LEAST_EFFORT * family.envelope.gains.min()
        if panel == _MU:
            axes.axhline(1.0, **GUIDE)
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        else:
            log_scale(axes, floor=floor)
        frequency_scale(axes, grid)
        canvas.name_axes(row, clock.frequency_label, names[panel])


def _gains(
    panel: int, loop: ClosedLoop, grid: Array, blocks: Structure | None
) -> tuple[Array, Array]:
    curve = loop.performance if panel == _MU else loop.sensitivity
    if curve is None:
        return grid[:0], grid[:0]
    omega, values = _within(curve, grid, loop.period)
    if panel == _EFFORT:
        return omega, loop.actuator_gains(omega)
    if panel == _MU and blocks:
        values = d_scaled(values, blocks, d_scales(values, blocks, steps=_STEPS_FOR_MU))
    return omega, largest_gains(values)


def _within(curve: Curve, grid: Array, period: float) -> tuple[Array, Array]:
    """Return a curve on the grid up to its Nyquist frequency, or its data in the grid's range."""
    if curve.function is None:
        inside = (grid[0] <= curve.omega) & (curve.omega <= grid[-1])
        return curve.omega[inside], curve.values[inside]
    omega = np.unique(np.minimum(grid, nyquist_frequency(period)))
    return omega, curve.function(omega)


def _frequencies(family: Family, designs: Sequence[_Design]) -> Array:
    """Span what shows: a stiff controller has poles many decades beyond that."""
    loops = [loop for design in designs for loop in design.stable_loops]
    shown = np.concatenate([_notable_frequencies(family, loop) for loop in loops])
    top = nyquist_frequency(family.given_period)
    shown = shown if len(shown) else np.array([0.01, 10.0]) / (family.period or 1.0)
    high = min(shown.max(), top)
    low = min(shown.min(), high / 10)
    poles = np.concatenate([continuous_poles(loop.poles, loop.period) for loop in loops])
    sharp = poles[poles.imag > POINTS_PER_DECADE / 10 * np.abs(poles.real)]
    peaks = (sharp.imag + np.outer([-2, -1, -0.5, 0, 0.5, 1, 2], sharp.real)).ravel()
    shown = peaks[(low < peaks) & (peaks < high)][:: 1 + len(peaks) // MOST_POINTS_AT_POLES]
    return np.union1d(log_sweep(low, high), shown)


def _notable_frequencies(family: Family, loop: ClosedLoop) -> Array:
    """Return the ends of the data or of the bends of `S`, and where an effort peaks above them."""
    omega, function = loop.signals.omega, loop.sensitivity.function
    if function is None:
        return omega[is_above_zero(omega)][[0, -1]]
    # The loop's own grid ends at its poles, and an integrator takes `S` on down.
    omega = np.append(omega[1] * np.logspace(-4, -0.25, 16), omega[1:])
    gains = np.maximum(largest_gains(function(omega)), _LEAST_SENSITIVITY**0.5)
    from_low, from_high = (omega[np.abs(gains - end) > _FLAT * end] for end in gains[[0, -1]])
    ends = np.append(from_low[:1] / 3, 10 * from_high[-1:])
    omega = loop.effort_grid(family.envelope.top)[1:]
    efforts = loop.actuator_gains(omega)
    excess = (efforts / family.envelope(omega)).max(axis=1)
    highest = omega[(efforts >= _AT_PEAK * efforts.max(axis=0)).argmax(axis=0)]
    notable = omega[excess > max(_NOTABLE_EFFORT, _AT_PEAK * excess.max())][:1]
    rising = 3 * np.append(highest, notable)
    return np.append(ends, rising[rising > (ends[-1] if len(ends) else np.inf)])


def _step_limits(stable: Sequence[Array], leave_room: bool) -> tuple[float, float]:
    """Frame the stable responses, with room to see an unstable one grow."""
    values = np.concatenate([np.zeros(1), *map(np.ravel, stable)])
    low, high = values.min(), values.max()
    margin = (0.35 if leave_room else 0.06) * (high - low or 1.0)
    return low - margin, high + margin


def _until_outside(values: Array, low: float, high: float) -> Array:
    """End each column just after it leaves the axes, which it would otherwise fill."""
    outside = ~((values >= low) & (values <= high))
    is_over = np.cumsum(outside, axis=0) > outside
    reach = 1e3 * (high - low)
    return np.where(is_over, np.nan, np.clip(values, low - reach, high + reach))
