"""Carry a reduction from the checked request to the models and reports."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._linalg.realization import Realization
from ..._methods.protocol import Progress
from ..._problem.large.densify import Dense
from ..._problem.objectives.on_data import OnData
from ..._problem.objectives.stable_loop import StableLoop
from ..._problem.sweep import Objective, sweep
from ..arguments.reduction_options import ReductionOptions
from ..arguments.request import DataRequest
from ..feedback import loop_report
from ..guard import numerics
from ..models.dense_form import dense_model
from ..models.export import like
from ..models.system import System
from ..progress import progress_bar
from .results import Reduced, ReportWriter, delivered


def run_reduction(options: ReductionOptions, shows_progress: bool, return_info: bool) -> Reduced:
    request, orders, rtol = options.request, options.orders, options.rtol
    name = options.name or f"{request.system.name}$reduced"

    def loop_check(model: Realization) -> dict[str, Any]:
        if not isinstance(loop := objective.acceptance, StableLoop):
            return {}
        check = loop_report(
            loop.full, loop.loop_with(model), name, loop.accepts(model), request.period
        )
        return {"closed_loop": check}

    with numerics(request.dense_order), progress_bar(shows_progress) as progress:
        objective, dense = _objective(options, progress)
        progress("reducing")
        outcomes = sweep(objective, orders, rtol)
        infos = ReportWriter(
            objective, outcomes, orders, rtol, name, options.method_name, loop_check, dense
        ).infos()
        restored = [objective.form.restored(outcome.model) for outcome in outcomes]
        models = [like(model, request.system, request.dt, name) for model in restored]
    return delivered(models, infos, options.many, return_info)


def _objective(options: ReductionOptions, progress: Progress) -> tuple[Objective, Dense | None]:
    request, init, orders = options.request, options.init, options.orders or []
    p, alpha, limits = options.p, options.alpha, options.limits
    start = dense_model(init, request.discrete) if isinstance(init, System) else init
    settings = replace(options.settings, progress=progress, init=start)
    if isinstance(request, DataRequest):
        data = OnData(request.prepare(), p, limits, orders, options.rtol)
        return data.objective(settings, orders), None
    posed = request.prepare(options.unweighted_rtol, progress)
    if options.method is None:
        return posed.for_optimiser(settings, orders, p, alpha, limits), posed.dense
    return posed.for_method(options.method, settings, orders, alpha, limits), posed.dense
