"""Check plants against their controller, and close their loops."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Number, Real
from typing import Any, NamedTuple

import control
import numpy as np

from ..._linalg.realization import Realization
from ..._linalg.structured import Structure
from ..._linalg.winding import FEWEST_POINTS
from ..._methods.protocol import Progress, no_progress
from ..._problem.loops.generalised import loop_of
from ..._problem.loops.loop import Loop
from ..._problem.signoff.closed_loops import DataPlant, ModelPlant, off_zero
from ..._problem.signoff.controller import Controller
from ..._problem.signoff.family import Family
from ..models.accepted import Timebase
from ..models.dense_form import loop_member, without_hidden_poles
from ..models.measured import Measured, as_measured
from ..models.system import SAME_TIMING, Argument, System, as_system, common_dt, require_shape
from .options import feedback_sign, positive_number, whole_number

# Data with a gap of more than this ratio between most neighbours say nothing about a winding.
_WIDEST_TYPICAL_GAP = 3.0


def single_plant(plant: Any) -> System:
    """Check the `plant` of a function that takes one model."""
    if _is_several(plant) and len(plant):
        raise TypeError(
            f"`plant` is a {type(plant).__name__} of {len(plant)}, but this function takes one "
            "model at a time. `reduce_controller` and `check_closed_loop` take several plants."
        )
    if isinstance(plant, control.FrequencyResponseData):
        raise TypeError(
            "`plant` is frequency-response data, but this function needs a model. Fit one first, "
            "or use `reduce_controller` and `check_closed_loop`, which take a measured plant."
        )
    return as_system(plant, "plant")


def _is_several(plant: Any) -> bool:
    """Tell a sequence of plants from a gain that is written as a list of numbers or of rows."""
    if not isinstance(plant, list | tuple):
        return False
    rows = (row if isinstance(row, list | tuple) else [row] for row in plant)
    is_numbers = all(isinstance(entry, Number) for row in rows for entry in row)
    is_matrices = isinstance(plant, tuple) and all(
        isinstance(M, np.ndarray | list | Number) for M in plant
    )
    return not plant or not (is_numbers or is_matrices)


def is_generalised(plant: Argument, shape: tuple[int, int], controller: str) -> bool:
    """Refuse a plant whose size fits neither kind, for a controller of this shape and name."""
    (outputs, inputs), (controls, measurements) = plant.shape, shape
    if outputs > measurements and inputs > controls:
        return True
    if (outputs, inputs) == (measurements, controls):
        return False
    hint = ""
    if outputs >= measurements and inputs >= controls:
        side, lacking = ("outputs", "disturbance") if inputs == controls else ("inputs", "error")
        hint = f" This one has more {side} only: add a {lacking}, or drop the spare {side}."
    raise control.ControlDimension(
        f"`{plant.role}` is {outputs} x {inputs} (outputs x inputs), but to close the loop with "
        f"{controller} it must be {measurements} x {controls} or, as a generalised plant, "
        f"larger on both sides.{hint}"
    )


def closed_with(
    plant: System,
    controller: Realization,
    sign: float | None,
    discrete: bool,
    progress: Progress = no_progress,
) -> Loop:
    """Close the loop of a plant that fits; without a `sign`, as designs of its kind have it."""
    model = loop_member(plant, discrete, progress)
    sign = sign or (-1.0 if model.shape == controller.shape[::-1] else 1.0)
    return loop_of(model, controller, sign, discrete).without_hidden_poles()


class Plants:
    """The argument `plant`, one or several, each a model or data, checked against each other."""

    def __init__(self, plant: Any) -> None:
        self.are_several = _is_several(plant)
        if self.are_several and not plant:
            raise ValueError("`plant` is empty. Give at least one plant.")
        roles = (
            {f"plant[{k}]": P for k, P in enumerate(plant)}
            if self.are_several
            else {"plant": plant}
        )
        self.systems = [
            as_measured(P, role)
            if isinstance(P, control.FrequencyResponseData)
            else as_system(P, role)
            for role, P in roles.items()
        ]
        orders = (P.matrices.order for P in self.systems if isinstance(P, System))
        self.largest_order = max(orders, default=0)

    def family(
        self,
        controller: System | tuple[int, int],
        sign: float | None = None,
        *,
        blocks: Any = None,
        p: float = np.inf,
        dt: Any = None,
        delay: Any = 0,
        stabiliser: System | None = None,
        others: Sequence[System] = (),
        progress: Progress = no_progress,
    ) -> tuple[Family, Timebase]:
        """Return the family, and the `dt` of a controller that runs on it.

        `controller` is the full one, or only its shape; a measured plant then needs a `stabiliser`.
        `others` are controllers to be judged, and set `dt` if they alone are discrete.
        """
        full = controller if isinstance(controller, System) else None
        shape = controller.shape if isinstance(controller, System) else controller
        generalised = self._checked_kind(shape, f"`{full.role}`" if full else "the controller")
        sign = (1.0 if generalised else -1.0) if sign is None else feedback_sign(sign)
        structure = _checked_blocks(blocks, self.systems[0].shape, shape, p)
        known = full or stabiliser
        timing = self._timing([known] if known else [], others, dt, delay)
        period, discrete = float(timing.given or 0), bool(timing.given)
        improper = any(K.derivatives for K in (known, *others) if K)
        plants: dict[str, ModelPlant | DataPlant] = {}
        for P in self.systems:
            if isinstance(P, Measured):
                _require_comparison(P, known, improper)
                plants[P.role] = _data_plant(P, period, shape)
            else:
                model = loop_member(P, discrete, progress)
                plants[P.role] = ModelPlant.of(model, shape, sign, discrete)
        given = None
        if known:
            model = without_hidden_poles(loop_member(known, discrete, progress), discrete)
            given = Controller(model, sign, period, known.derivatives)
        periods = period, float(timing.running or 0)
        family = Family(
            plants, shape, sign, periods, given if full else None, given, structure, timing.delay
        )
        for case in family.cases:
            if case.full and case.full.loop and not case.full.stable:
                case.full.loop.require_stable(f"`{case.role}`" if self.are_several else "the plant")
        return family, timing.running

    def _checked_kind(self, shape: tuple[int, int], controller: str) -> bool:
        first = self.systems[0]
        generalised = is_generalised(first, shape, controller)
        for P in self.systems[1:]:
            if is_generalised(P, shape, controller) != generalised:
                kinds = ("an ordinary", "a generalised")[:: 1 if generalised else -1]
                raise control.ControlDimension(
                    f"`{P.role}` is {kinds[0]} plant and `{first.role}` is {kinds[1]} one. Give "
                    "all plants with their disturbances and errors, or all without."
                )
            require_shape(P, first.shape, f"to have the channels of `{first.role}`")
        return generalised

    def _timing(
        self, known: Sequence[System], others: Sequence[System], dt: Any, delay: Any
    ) -> _Timing:
        # One plant of each timebase is enough, and a family may have hundreds.
        distinct = {(repr(P.dt), P.is_static): P for P in self.systems[::-1]}
        design: list[Argument] = [*list(distinct.values())[::-1], *known]
        given, cause = common_dt(*design), "`dt`"
        digital = [K for K in others if K.dt and K.dt is not True]
        if dt is not None:
            dt = positive_number(dt, "dt")
        elif digital and any(P.dt == 0 and not P.is_static for P in design):
            dt, cause = common_dt(*others), f"`{digital[0].role}`, which is discrete,"
        if dt is None:
            given = common_dt(*design, *others)
        else:
            self._require_sampling(dt, cause, [*design, *digital])
            given = given and dt
        if isinstance(delay, Real) and not float(delay).is_integer():
            raise ValueError(
                f"`delay` is {delay}, but it counts whole samples. Round it up, or put the "
                "fraction into the plant, as with `control.pade`."
            )
        delay = whole_number(delay, "delay")
        if delay and not (dt or given):
            raise ValueError(
                f"`delay` is {delay} samples, but the loop is continuous. Give the controller a "
                "sampling period `dt`, or put the delay into the plant, as with `control.pade`."
            )
        return _Timing(given, dt or given, delay)

    def _require_sampling(self, dt: float, cause: str, models: Sequence[Argument]) -> None:
        for P in self.systems:
            if isinstance(P, Measured):
                raise ValueError(
                    f"{cause} asks for a sampled plant, but `{P.role}` is frequency-response data, "
                    "which cannot be sampled. Measure the sampled plant, and give the data and "
                    "the full controller its period."
                )
        for G in models:
            if G.dt and G.dt is not True and not np.isclose(G.dt, dt, rtol=SAME_TIMING, atol=0):
                raise ValueError(
                    f"`dt` is {dt:g}, but `{G.role}` is discrete already, with dt={G.dt:g}. Leave "
                    "`dt` out, or give the continuous plant and controller."
                )


class _Timing(NamedTuple):
    given: Timebase
    running: Timebase
    delay: int


def _checked_blocks(
    blocks: Any, plant: tuple[int, int], controller: tuple[int, int], p: float
) -> Structure | None:
    """Return the blocks of mu, with the channels left over as the last."""
    if blocks is None:
        return None
    errors, noises = plant[0] - controller[1], plant[1] - controller[0]
    if not errors:
        raise ValueError(
            "`blocks` needs a generalised plant, whose first outputs and inputs the uncertainty "
            "joins. This one has only the controller's channels."
        )
    if p == 2:
        raise ValueError(
            '`blocks` makes the cost the peak of mu, which has no H2 form. Use p="inf".'
        )
    listed = blocks.tolist() if isinstance(blocks, np.ndarray) else blocks
    is_pairs = isinstance(listed, list | tuple) and all(
        isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 for pair in listed
    )
    if not is_pairs or not listed:
        raise TypeError(
            "`blocks` must list the (outputs, inputs) of the plant that each block joins, as in "
            f"[(1, 1), (2, 2)], not {blocks!r:.60}."
        )
    sizes = [
        (whole_number(rows, f"blocks[{k}][0]", 1), whole_number(columns, f"blocks[{k}][1]", 1))
        for k, (rows, columns) in enumerate(listed)
    ]
    rows, columns = map(sum, zip(*sizes, strict=True))
    rest = errors - rows, noises - columns
    if min(rest) <= 0 and rest != (0, 0):
        raise control.ControlDimension(
            f"`blocks` join {rows} outputs and {columns} inputs, but beside the controller's the "
            f"plant has {errors} and {noises}. They must take all of these, or leave some of each "
            "for the performance block."
        )
    return sizes if rest == (0, 0) else [*sizes, rest]


def _require_comparison(data: Measured, known: System | None, improper: bool) -> None:
    if known is None:
        raise ValueError(
            f"`{data.role}` is frequency-response data, which has no poles to check a loop with. "
            "Give a controller that stabilises it as `init`: zero will do for a stable plant."
        )
    if improper:
        raise ValueError(
            f"`{data.role}` is frequency-response data, and the gain of an improper controller "
            "grows for ever above them. Add a filter to the derivative, as in Kd s / (Tf s + 1)."
        )


def _data_plant(data: Measured, period: float, shape: tuple[int, int]) -> DataPlant:
    omega = data.angles(period) / period if period else data.omega
    distinct = np.unique(omega[omega > 0])
    if (
        len(distinct) < FEWEST_POINTS
        or np.median(distinct[1:] / distinct[:-1]) > _WIDEST_TYPICAL_GAP
    ):
        raise ValueError(
            f"`{data.role}` has data at {len(distinct)} frequencies, which are too sparse to "
            "decide whether a loop is stable. Give ten or more to a decade, from well below the "
            "crossover to well above it, and several on each resonance."
        )
    return DataPlant(off_zero(omega), data.values, period, shape)
