"""The reports and warnings of a sweep, whatever its objective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import control
import numpy as np

from ..._linalg.doubts import take_doubts
from ..._linalg.realization import Realization
from ..._methods.protocol import Outcome
from ..._problem.large.densify import Dense
from ..._problem.large.surrogate import ACCEPTABLE
from ..._problem.sweep import EXACT, ROUNDING, Objective
from ..guard import warn
from ..reports import Iterate, ReductionInfo

Reduced: TypeAlias = (
    control.StateSpace
    | list[control.StateSpace]
    | tuple[control.StateSpace, ReductionInfo]
    | tuple[list[control.StateSpace], list[ReductionInfo]]
)

# A surrogate's error matters from this share of the result's, unless it is only rounding.
_NOTABLE_SHARE = 0.3


def delivered(
    models: list[control.StateSpace], infos: list[ReductionInfo], many: bool, return_info: bool
) -> Reduced:
    """Give each warning once, and return what the caller asked for."""
    for message in dict.fromkeys(message for info in infos for message in info.warnings):
        warn(message)
    if many:
        return (models, infos) if return_info else models
    return (models[0], infos[0]) if return_info else models[0]


@dataclass
class ReportWriter:
    """Reports on what `sweep` returned for `orders` and `rtol`.

    Attributes
    ----------
    fields : callable
        Gives further values of a model's `ReductionInfo`, such as `closed_loop`.
    dense : Dense, optional
        The full model, which may be a surrogate.
    """

    objective: Objective
    outcomes: list[Outcome]
    orders: Sequence[int] | None
    rtol: float | None
    name: str
    method: str
    fields: Callable[[Realization], dict[str, Any]] = lambda model: {}
    dense: Dense | None = None

    def infos(self) -> list[ReductionInfo]:
        """Call this inside `numerics`: the doubts noted so far join the warnings."""
        asked: list[int | None] = [*self.orders] if self.orders else [None]
        shortfalls = [self._shortfalls(k, order) for k, order in enumerate(asked)]
        doubts = take_doubts()
        return [self._info(k, order, shortfalls[k] + doubts) for k, order in enumerate(asked)]

    def _info(self, index: int, asked: int | None, warnings: list[str]) -> ReductionInfo:
        form, measure, outcome = self.objective.form, self.objective.measure, self.outcomes[index]
        surrogate = self.dense if self.dense and self.dense.surrogate_error is not None else None
        errors = {p: partial(measure.error, outcome.model, p) for p in (2, np.inf)}
        errors[measure.p] = partial(self._error, index)
        values: dict[str, Any] = {
            "name": self.name,
            "method": self.method,
            "objective": measure.name,
            "order": form.order(outcome.model),
            "requested_order": asked,
            "error": errors[measure.p],
            "h2_error": errors[2],
            "hinf_error": errors[np.inf],
            "lower_bound": partial(measure.lower_bound, form.free_order(outcome.model)),
            "converged": bool(outcome.converged) and form.is_stable(outcome.model),
            "start": outcome.start,
            "message": outcome.message,
            "iterations": outcome.iterations,
            "history": lambda: [Iterate(measure.relative(e), float(r)) for e, r in outcome.history],
            "kept_poles": form.kept_poles,
            "closed_loop": None,
            "surrogate_order": surrogate and surrogate.model.order,
            "surrogate_error": surrogate and surrogate.surrogate_error,
            "warnings": warnings,
        }
        return ReductionInfo(**values | self.fields(outcome.model))

    @cached_property
    def _errors(self) -> list[float]:
        return self.objective.measure.errors(self.outcomes)

    def _error(self, index: int) -> float:
        return self._errors[index]

    def _shortfalls(self, index: int, asked: int | None) -> list[str]:
        objective, outcome, rtol = self.objective, self.outcomes[index], self.rtol
        order, messages = objective.form.order(outcome.model), []
        if asked is not None and order < asked:
            messages.append(
                f"order {asked} was asked for, but the result has order {order}: "
                + self._why_no_more_states(index, asked)
            )
        if rtol is not None and self._error(index) > rtol + ROUNDING:
            messages.append(
                f"no order was found to meet rtol={rtol:g}; order {order} has an error of "
                f"{self._error(index):.3g}, and the search is capped at order {self._highest}"
            )
        # A start that no descent improved, and that will not do, has its objections.
        if not outcome.converged and (
            outcome.history or objective.acceptance.accepts(outcome.model)
        ):
            messages.append(f"order {order} did not converge: {outcome.message}")
        if not objective.form.is_stable(outcome.model):
            messages.append(
                f"the model of order {order} has unstable poles that `sys` does not have. "
                "The default method of `fw_h2_reduce` never gives those"
            )
        return [
            *messages,
            *objective.cautions(outcome.model),
            *objective.acceptance.objections(outcome.model, order, self._accepted_orders),
            *self._surrogate_shortfalls(index, order),
        ]

    @property
    def _highest(self) -> int:
        return len(self.objective.form.kept_poles) + self.objective.form.states

    def _why_no_more_states(self, index: int, asked: int) -> str:
        # With an offset, an error of zero can still be lowered.
        if not self.objective.measure.offset and self._error(index) <= EXACT:
            return "it is exact, so more states do not lower the error"
        if asked <= self._highest:
            return "no better model with more states was found"
        if self.objective.form.order(self.outcomes[index].model) == self._highest:
            return "the search is capped at that order"
        return f"the search is capped at order {self._highest}, and found no better model up to it"

    def _surrogate_shortfalls(self, index: int, order: int) -> list[str]:
        doubt = self.dense and self.dense.surrogate_error or 0.0
        # A larger one is among the doubts already.
        if ROUNDING < doubt <= ACCEPTABLE and doubt > _NOTABLE_SHARE * abs(self._error(index)):
            return [
                f"the error at order {order} is measured against a surrogate of the sparse "
                f"model, and may be up to {doubt:.1e} higher"
            ]
        return []

    def _accepted_orders(self) -> set[int]:
        form, accepts = self.objective.form, self.objective.acceptance.accepts
        seen = {len(form.kept_poles) + r for r in self.objective.solver.accepted_orders()}
        seen |= {form.order(o.model) for o in self.outcomes if accepts(o.model)}
        return seen - {form.order(o.model) for o in self.outcomes if not accepts(o.model)}
