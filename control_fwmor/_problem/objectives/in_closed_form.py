"""The H2 error under rational weights, which is the plain problem's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..._linalg.memo import once_per_model
from ..._linalg.realization import Array, Realization
from ..._methods.interpolation.optimality import residuals
from ..._methods.modal.optimal import Optimal
from ..._methods.protocol import Method, Outcome, Settings, Solver, measure
from ..sweep import EXACT
from .stable_part import StablePart


class InClosedForm:
    """The parts of an objective whose models are those of `part.problem`."""

    def __init__(self, part: StablePart) -> None:
        self.part, self.allows = part, part.problem.allows
        self.form = part.form(self.allows, partial(_is_same, part))
        unbatched = replace(part.measure(2), reference=part.plain_reference)
        rounded = once_per_model(partial(_as_stored, part))

        def errors(outcomes: Sequence[Outcome]) -> list[float]:
            stored = [rounded(outcome.model) or outcome for outcome in outcomes]
            return [unbatched.relative(error) for error in measure(part.problem, stored)]

        self.measure = replace(unbatched, batch=errors)

    def optimiser(self, plain: Settings) -> Solver:
        return Optimal(self.part.problem, plain)

    def solver(self, method: type[Method], plain: Settings) -> Solver:
        return method(self.part.problem, plain)

    def hankel_values(self) -> Array:
        return self.part.plain_hankel_values()

    def residuals(self, stable: Realization) -> tuple[Sequence[float], Sequence[float]]:
        return residuals(self.part.problem, self.part.scaled.to_plain(stable))


def _as_stored(part: StablePart, plain: Realization) -> Outcome | None:
    """Return the model that the caller gets, if rounding makes it another."""
    model = part.scaled.as_stored(plain)
    return None if model is plain else Outcome(model)


def _is_same(part: StablePart, plain: Realization) -> bool:
    error, size = part.problem.errors([plain, plain.restricted(slice(0))])
    return error <= EXACT * size
