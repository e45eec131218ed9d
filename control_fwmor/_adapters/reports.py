"""The reports that calls return: plain values that print as short tables."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._linalg.realization import Array
from .._problem.poles.split import format_poles
from .guard import PACKAGE
from .report_base import Report, Rows

# The label of each figure of a loop, with its field and unit.
_MU = {"peak of mu": ("mu", "")}
_NORMS = {"closed-loop H2 norm": ("h2_norm", ""), "closed-loop H-infinity norm": ("hinf_norm", "")}
_MARGINS = {
    "disk margin": ("disk_margin", ""),
    "gain margin": ("gain_margin", " dB"),
    "phase margin": ("phase_margin", " deg"),
    "delay margin": ("delay_margin", " s"),
    "slowest pole": ("slowest_pole", ""),
    "unstable controller poles": ("unstable_poles", ""),
}
_MOST_LISTED = 4
# The method whose error is a norm, as there is no full controller to compare with.
DESIGN = "fixed-order design"


class Iterate(NamedTuple):
    """One entry of `ReductionInfo.history`."""

    error: float
    residual: float


class InterpolationResiduals(NamedTuple):
    right: float
    left: float
    hermite: float
    feedthrough: float


class HaleviResiduals(NamedTuple):
    """His equations, each named after the matrix whose derivative it sets to zero."""

    A: float
    C: float
    B: float
    D: float


def _yes_no(value: bool) -> str:
    return "yes" if value else "no"


def _figure(value: complex | None, unit: str = "") -> str:
    if value is None:
        return "-"
    if isinstance(value, complex):
        return f"{value.real:.4g}" + f" +- {abs(value.imag):.4g}j" * bool(value.imag)
    return f"{value:.4g}{unit}"


class ClosedLoopCheck(Report):
    """What a reduced controller does to its loop; `check_closed_loop` returns it.

    Attributes
    ----------
    name : str
        The name of the reduced controller.
    stable : bool
        Whether the loop with it is stable, on every plant. The weights of a generalised plant
        are no part of the loop.
    disk_margin_full, disk_margin_reduced : float
        The multiloop disk margin, the least of all plants at their inputs and outputs.
    gain_margin_full, gain_margin_reduced, phase_margin_full, phase_margin_reduced : float
        In dB and degrees, the least of all plants. For a single loop they are the classical ones,
        negative for a fall of gain or a lead of phase. Otherwise they follow from the disk.
    delay_margin_full, delay_margin_reduced : float or None
        For a single loop, in seconds, or in samples if ``dt=True``.
    mu_full, mu_reduced : float or None
        With `blocks`, the peak of the upper bound of mu, the highest of all plants.
    slowest_pole_full, slowest_pole_reduced : complex or None
        The rightmost pole of any loop; a discrete one as ``log(z) / dt``. Data show none.
    unstable_poles_full, unstable_poles_reduced : int
        The controller's own. Integrators and other poles on the boundary do not count.
    margin_kept : float
        The share of the disk margin that is left, at the input or the output, whichever is less.
    effort : float
        The largest factor by which an actuator's gain from the measurements exceeds the full
        controller's envelope.
    cases : list of ClosedLoopCheck
        One for each plant.
    worst_case : int
        The index of a plant with an unstable loop, or else of that with the highest cost: its
        norm or mu or, for ordinary plants, the change of its response. The fields below are its.
    poles : ndarray
        The poles of the loop with the reduced controller; none for a measured plant.
    small_gain : float or None
        The peak gain of ``(K - Kr) (I + P K)^-1 P``; None if only `Kr` is sampled or delayed.
    certified : bool
        Whether, on a model, `small_gain` is below 1 and both controllers have equally many
        unstable poles. That proves stability, but a loop can be stable without it.
    sensitivity_peak_full, sensitivity_peak_reduced : float
        The peak gain of ``(I + P K)^-1``.
    h2_norm_full, h2_norm_reduced, hinf_norm_full, hinf_norm_reduced : float or None
        For a generalised plant, the norms of the closed loop. Beside a continuous design, a
        sampled H2 norm is divided by ``sqrt(dt)``.

    Notes
    -----
    An unstable loop has margins of zero, and infinite peaks, norms and effort. What needs a full
    controller is None after `design_controller`, and so is what a stored report did not yet have.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> P, K = control.tf(1, [1, -1]), control.tf([30], [1, 10])
    >>> check = fw.check_closed_loop(P, K, 3)
    >>> check.stable, check.poles.real
    (True, array([-2.]))
    """

    __module__ = PACKAGE
    name: str
    stable: bool
    poles: Array
    small_gain: float
    certified: bool
    sensitivity_peak_full: float
    sensitivity_peak_reduced: float
    h2_norm_full: float | None
    h2_norm_reduced: float | None
    hinf_norm_full: float | None
    hinf_norm_reduced: float | None
    disk_margin_full: float
    disk_margin_reduced: float
    gain_margin_full: float
    gain_margin_reduced: float
    phase_margin_full: float
    phase_margin_reduced: float
    delay_margin_full: float | None
    delay_margin_reduced: float | None
    mu_full: float | None
    mu_reduced: float | None
    slowest_pole_full: complex | None
    slowest_pole_reduced: complex | None
    unstable_poles_full: int
    unstable_poles_reduced: int
    margin_kept: float
    effort: float
    worst_case: int

    @property
    def cases(self) -> list[ClosedLoopCheck]:
        return list(self._value("_cases")) or [self]

    def _defaults(self, values: dict[str, Any]) -> dict[str, Any]:
        known = {"_cases": [], "_in_samples": False, "worst_case": 0}
        return dict.fromkeys(ClosedLoopCheck.__annotations__) | known

    def _pairs(self, figures: dict[str, tuple[str, str]]) -> Rows:
        """Return a row for each figure that is known, from its field and unit."""
        pairs = (
            (label, unit, self._value(f"{field}_full"), self._value(f"{field}_reduced"))
            for label, (field, unit) in figures.items()
        )
        return [
            (label, _figure(before, unit), _figure(after, unit))
            for label, unit, before, after in pairs
            if after is not None
        ]

    def _norm_rows(self) -> Rows:
        return [
            (label, after if before == "-" else f"{before} before, {after} after")
            for label, before, after in self._pairs(_MU | _NORMS)
            # A feedthrough makes the H2 norm infinite, and harms no other.
            if not (self.stable and after == "inf" and "H2" in label)
        ]

    def _typed(self, values: dict[str, Any]) -> dict[str, Any]:
        return values | {"poles": np.array(values["poles"], dtype=complex)}

    def _table(self) -> tuple[str, Rows]:
        count = len(self.cases)
        lost = [f"plant[{k}]" for k, case in enumerate(self.cases) if not case.stable]
        verdict = _yes_no(self.stable)
        if lost and count > 1:
            listed = ", ".join(lost[:_MOST_LISTED] + ["..."] * (len(lost) > _MOST_LISTED))
            verdict = f"no: not on {len(lost)} of {count} plants ({listed})"
        has_full = self.sensitivity_peak_full is not None
        rows: Rows = [("", "before", "after"), ("stable", "yes", verdict)]
        delay = {"delay margin": ("delay_margin", " samples")} if self._value("_in_samples") else {}
        rows += self._pairs(_MU | _MARGINS | delay)
        if self.margin_kept is not None:
            rows.append(("margin kept", "", f"{self.margin_kept:.1%}"))
            rows.append(("effort over envelope", "", _figure(self.effort)))
        if count > 1:
            rows.append(("worst case", "", f"plant[{self.worst_case}], with"))
        worst = self._pairs({"sensitivity peak": ("sensitivity_peak", "")} | _NORMS)
        # Data, which show no poles, certify nothing.
        if self.small_gain is not None and (len(self.poles) or self.certified):
            worst.append(("small gain", "", _figure(self.small_gain)))
            worst.append(("certified", "", _yes_no(self.certified)))
        rows += [("  " * (count > 1) + label, *texts) for label, *texts in worst]
        title = f"Closed loop with {self.name}" + f", on {count} plants" * (count > 1)
        return title, rows if has_full else [(row[0], row[2]) for row in rows[1:]]


class ReductionInfo(Report):
    """How a reduced model was reached, and how good it is; ``return_info=True`` returns it.

    Attributes
    ----------
    name, method : str
        The name of the result, and the method that made it.
    order, requested_order : int
        The order delivered, and the one asked for (None with `rtol`).
    objective : str
        What `error` measures, in words.
    error : float
        The relative error that the call minimised, and that `rtol` bounds. Under
        ``loop="norm"`` it is the closed loop's norm over the full controller's, less one.
        After `design_controller` it is the norm itself.
    h2_error, hinf_error : float
        The same error in each of the two norms.
    lower_bound : float or None
        No model of this order with the same kept poles has a lower `hinf_error`. None where
        no bound is known, as in a band, on data, and under ``loop="norm"`` and ``"response"``.
    converged : bool
        False if the method stopped early; `message` says why.
    start, message : str
        Where the winning iteration began, and why it ended.
    iterations : int
        The number of its steps.
    history : list of (error, residual)
        The relative error and the optimality residual of each iterate.
    kept_poles : ndarray
        The poles that were kept as they are.
    closed_loop : ClosedLoopCheck or None
        With `plant`, the check of the loop.
    surrogate_order, surrogate_error : int, float or None
        For a large sparse model, the order of the model that stood in for it, and an
        estimate of that model's relative weighted H2 error.
    active_limits : list of str
        The limits that hold the cost up, by the names of their arguments.
    warnings : list of str
        Every way in which the result falls short.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> _, info = fw.fw_h2_reduce(control.tf(1, [1, 3, 3, 1]), 2, return_info=True)
    >>> info.order, info.converged, info.error < 0.1
    (2, True, True)
    """

    __module__ = PACKAGE
    name: str
    method: str
    objective: str
    order: int
    requested_order: int | None
    error: float
    h2_error: float
    hinf_error: float
    lower_bound: float | None
    converged: bool
    start: str
    message: str
    iterations: int
    history: list[Iterate]
    kept_poles: Array
    closed_loop: ClosedLoopCheck | None
    surrogate_order: int | None
    surrogate_error: float | None
    active_limits: list[str]
    warnings: list[str]

    def _defaults(self, values: dict[str, Any]) -> dict[str, Any]:
        since_format_2 = {"objective": "weighted H2 error", "h2_error": values["error"]}
        return since_format_2 | {"lower_bound": None, "active_limits": []}

    def _typed(self, values: dict[str, Any]) -> dict[str, Any]:
        return values | {
            "history": [Iterate(*entry) for entry in values["history"]],
            "kept_poles": np.array(values["kept_poles"], dtype=complex),
        }

    def _table(self) -> tuple[str, Rows]:
        asked = (
            "" if self.requested_order in (None, self.order) else f" ({self.requested_order} asked)"
        )
        is_design = self.method == DESIGN
        rows: Rows = [
            ("method", self.method),
            ("order", f"{self.order}{asked}"),
            (self.objective, f"{self.error:.4g}" + " (relative)" * (not is_design)),
        ]
        if "H-infinity" in self.objective and self.lower_bound is not None:
            rows.append(("lower bound", f"{self.lower_bound:.4g}"))
        rows.append(("converged", f"{_yes_no(self.converged)}: {self.message}"))
        if self.history:
            rows.append(("iterations", f"{self.iterations}, from {self.start}"))
        if len(self.kept_poles):
            rows.append(("kept poles", format_poles(self.kept_poles)))
        if self.active_limits:
            rows.append(("active limits", ", ".join(self.active_limits)))
        if self.surrogate_error is not None:
            accuracy = f"{self.surrogate_order} states, error about {self.surrogate_error:.1e}"
            rows.append(("surrogate", accuracy))
        if self.closed_loop is not None:
            rows.append(("closed loop", "stable" if self.closed_loop.stable else "UNSTABLE"))
            rows += [row for row in self.closed_loop._norm_rows() if row[0] != self.objective]
        title = f"{'Design of' if is_design else 'Reduction to'} {self.name}"
        return title, rows + [("warning", text) for text in self.warnings]


class OptimalityResiduals(Report):
    """Relative residuals of the first-order conditions; `optimality_residuals` returns them.

    Attributes
    ----------
    interpolation : (right, left, hermite, feedthrough)
        The paper's interpolation conditions on F[G], at the worst of the mirrored poles.
    halevi : (A, C, B, D)
        Halevi's four equations, in the paper's order.
    worst : float
        The largest of all.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> G = control.tf(1, [1, 3, 3, 1])
    >>> fw.optimality_residuals(G, fw.fw_h2_reduce(G, 2), None).interpolation.hermite < 1e-8
    True
    """

    __module__ = PACKAGE
    interpolation: InterpolationResiduals
    halevi: HaleviResiduals

    @property
    def worst(self) -> float:
        return float(np.max([*self.interpolation, *self.halevi]))

    def _typed(self, values: dict[str, Any]) -> dict[str, Any]:
        return {
            "interpolation": InterpolationResiduals(*values["interpolation"]),
            "halevi": HaleviResiduals(*values["halevi"]),
        }

    def _table(self) -> tuple[str, Rows]:
        groups = {"interpolation": self.interpolation._asdict(), "Halevi": self.halevi._asdict()}
        rows = [
            (label, ", ".join(f"{name} {value:.1e}" for name, value in entries.items()))
            for label, entries in groups.items()
        ]
        return "Relative optimality residuals", [*rows, ("worst", f"{self.worst:.1e}")]
