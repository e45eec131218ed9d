"""The plot of the error against the order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import control
import numpy as np

from ..reports import ReductionInfo
from .canvas import Canvas, Style
from .scales import log_scale, whole_ticks
from .series import chosen_labels, entries, reports

_MARK: Style = {"color": "black", "linestyle": "none", "markerfacecolor": "none", "clip_on": False}
_VERDICTS: dict[str, Style] = {
    "loop certified stable": _MARK | {"marker": "o", "markersize": 10, "markeredgewidth": 0.8},
    "loop unstable": _MARK | {"marker": "x", "markersize": 10, "markeredgewidth": 1.6},
}


def order_plot(
    infos: Any,
    *,
    ax: Any = None,
    label: str | Sequence[str] | None = None,
    title: str | None = None,
) -> control.ControlPlot:
    """Plot the relative weighted H2 error against the order.

    After a reduction with `plant`, a cross marks an unstable loop and a ring one that the
    small-gain test certifies. A loop without a mark is stable, but has no certificate.

    Parameters
    ----------
    infos : list of ReductionInfo, or dict of such lists
        One sweep over the orders, or several under their labels.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    label, title : optional
        As for `reduction_plot`, with a label for each sweep.

    Returns
    -------
    control.ControlPlot
        With a line for each sweep, then one for each kind of mark that occurs.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, control_fwmor as fw
    >>> P, K = fw.examples.four_disks(), fw.examples.four_disk_controller()
    >>> _, infos = fw.fw_h2_reduce(K, [2, 4, 6], plant=P, return_info=True)
    >>> plot = fw.order_plot(infos)
    >>> plot.lines[0, 0][0].get_xdata().tolist()
    [2, 4, 6]
    >>> plt.close(plot.figure)
    """
    keys, groups = entries(infos if isinstance(infos, Mapping) else [infos], "infos")
    sweeps = [sorted(reports(group, "infos")[1], key=lambda info: info.order) for group in groups]
    labels = chosen_labels(label, keys or [sweeps[0][0].method])
    verdicts = [(info, _verdict(info)) for sweep in sweeps for info in sweep]

    canvas = Canvas(ax, 1)
    styles = list(canvas.styles(len(sweeps), markers=True))
    for name, sweep, style in zip(labels, sweeps, styles, strict=True):
        canvas.draw(0, *_points(sweep), name, **style)
    (axes,) = canvas.axes
    log_scale(axes)
    for verdict, style in _VERDICTS.items():
        orders, errors = _points([info for info, own in verdicts if own == verdict])
        if len(orders):
            # An error that is zero or infinite has its mark on the frame.
            canvas.draw(0, orders, np.clip(errors, *axes.get_ylim()), verdict, **style)
    whole_ticks(axes)
    canvas.name_axes(0, "Order", "Relative weighted $H_2$ error")
    return canvas.finish(title, "Error against order")


def _points(infos: Sequence[ReductionInfo]) -> tuple[list[int], list[float]]:
    return [info.order for info in infos], [info.error for info in infos]


def _verdict(info: ReductionInfo) -> str | None:
    check = info.closed_loop
    if check is None:
        return None
    certified, unstable = _VERDICTS
    return unstable if not check.stable else certified if check.certified else None
