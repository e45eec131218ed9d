"""Public functions for the feedback loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import control
import numpy as np

from .._problem.loops.loop import Loop
from .._problem.signoff.cautions import cautions
from .._problem.signoff.judgement import Judge, Judgement
from .._problem.signoff.summary import Summary
from .arguments.plants import Plants, single_plant
from .guard import numerics, warn
from .models.accepted import Blocks, Model, PlantOrPlants
from .models.dense_form import loop_member
from .models.export import like
from .models.system import System, as_system, require_shape
from .reports import ClosedLoopCheck


def closed_loop_weight(
    plant: Model, controller: Model, sign: float | None = None
) -> control.StateSpace:
    """Return the weight ``(I - sign P K)^-1 P`` that keeps a reduced controller's loop stable.

    Parameters
    ----------
    plant, controller : LTI
        A stable loop. Of a generalised plant, `P` is the channel that the controller closes.
        The controller may be improper, as an ideal PID is, if the loop is proper.
    sign : {-1, +1}, optional
        The feedback sign: by default -1 for an ordinary plant, and +1 for a generalised one.

    Returns
    -------
    StateSpace
        The input weight that ``plant=`` uses.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> fw.closed_loop_weight(control.tf(1, [1, -1]), 3).poles().real
    array([-2.])
    """
    P, K = single_plant(plant), as_system(controller, "controller", may_be_improper=True)
    with numerics(P.matrices.order):
        family, dt = Plants(plant).family(K, sign)
        loop = family.full_loops[0].loop
        assert loop is not None
        weight = loop.blocks(loop.closed)[0]
    outputs, inputs = weight.shape
    channel = replace(
        P, outputs=P.outputs and P.outputs[-outputs:], inputs=P.inputs and P.inputs[-inputs:]
    )
    return like(weight, channel, dt, f"{P.name}$weight")


def check_closed_loop(
    plant: PlantOrPlants,
    controller: Model,
    reduced: Model,
    sign: float | None = None,
    *,
    blocks: Blocks | None = None,
    delay: int = 0,
) -> ClosedLoopCheck:
    """Check the loop with a reduced controller in place of the full one, on every plant.

    Parameters
    ----------
    plant : LTI, FrequencyResponseData or a sequence of them
        All ordinary or all generalised, with the same channels.
    controller : LTI
        The full controller. It must stabilise every model, and is taken to stabilise all data.
    reduced : LTI
        The controller to check. A discrete one beside a continuous design is judged on the plants
        behind a zero-order hold. On models either controller may be improper, as an ideal PID is,
        if its loop is proper.
    sign : {-1, +1}, optional
        The feedback sign: by default -1 for an ordinary plant, and +1 for a generalised one.
    blocks : sequence of (int, int), optional
        The outputs and inputs of a generalised plant that each complex block of uncertainty joins,
        in order. Channels left over form the performance block. The report then has mu.
    delay : int, optional
        The samples by which the output of a discrete `reduced` is late.

    Returns
    -------
    ClosedLoopCheck
        Stability, margins, effort and norms, before and after. It prints as a table.

    Warns
    -----
    ReductionWarning
        Where data cannot decide on stability, or sampling hides a resonance that the loop excites.

    Examples
    --------
    >>> import control, control_fwmor as fw
    >>> P, K = control.tf(1, [1, -1]), control.tf([30], [1, 10])
    >>> fw.check_closed_loop(P, K, 3).certified, fw.check_closed_loop(P, K, 0.5).stable
    (True, False)
    >>> check = fw.check_closed_loop([P, 0.5 * P], K, 1.5)
    >>> [case.stable for case in check.cases], check.worst_case
    ([True, False], 1)
    """
    plants, K = Plants(plant), as_system(controller, "controller", may_be_improper=True)
    Kr = as_system(reduced, "reduced", may_be_improper=True)
    require_shape(Kr, K.shape, "to replace `controller`")
    with numerics(plants.largest_order):
        family, _ = plants.family(K, sign, blocks=blocks, delay=delay, others=[Kr])
        judgement = judged(Judge(family), Kr)
        for loop in judgement.loops:
            if loop.loop:
                loop.loop.require_well_posed()
        check, messages = sign_off(judgement, Kr.name), cautions(judgement)
    for message in messages:
        warn(message)
    return check


def judged(judge: Judge, controller: System) -> Judgement:
    """Judge a controller that was among the `others` of the family."""
    period = judge.family.period
    if judge.family.is_sampled and controller.derivatives:
        raise ValueError(f"`{controller.role}` is improper, and cannot run at a sample rate.")
    return judge(loop_member(controller, period > 0), controller.derivatives)


def sign_off(judgement: Judgement, name: str, p: float = np.inf) -> ClosedLoopCheck:
    """Report on a judgement; the worst plant is that with the highest cost in the norm `p`."""
    return _check_of(Summary(judgement, p), name)


def loop_report(
    full: Loop, reduced: Loop, name: str, stable: bool, period: float
) -> ClosedLoopCheck:
    """Report on two loops of one plant, which have `period` if they are discrete."""
    summary = cache(lambda: Summary(Judge.for_loop(full, period).of_loop(reduced), np.inf))
    return _lazy_check(summary, name, stable)


def _check_of(summary: Summary, name: str) -> ClosedLoopCheck:
    return _lazy_check(lambda: summary, name, summary.stable)


def _lazy_check(summary: Callable[[], Summary], name: str, stable: bool) -> ClosedLoopCheck:
    def read(field: str) -> Any:
        figure, _, side = field.rpartition("_")
        if side not in ("full", "reduced"):
            return getattr(summary(), field)
        figures = getattr(summary(), side)
        return figures and getattr(figures, figure)

    def cases() -> list[ClosedLoopCheck]:
        return [_check_of(case, name) for case in summary().cases]

    fields = ClosedLoopCheck.__annotations__
    values: dict[str, Any] = {field: partial(read, field) for field in fields}
    # The period is one with ``dt=True`` too, so that only "samples" is true of both.
    values |= {"_cases": cases, "_in_samples": lambda: summary().family.period == 1}
    return ClosedLoopCheck(**values | {"name": name, "stable": stable})
