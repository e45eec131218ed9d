"""The stable parts that a sampled search starts from, in continuous time and the caller's units."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from ..._linalg.realization import Realization
from ..._methods.modal.optimal import Optimal
from ..._methods.modes import Modes
from ..._methods.plain import PlainProblem
from ..._methods.protocol import Settings
from ..._methods.sampled.race import Start
from .stable_part import StablePart


def balanced_starts(
    part: StablePart, order: int, problem: PlainProblem | None = None
) -> Iterator[Start]:
    """Yield the two balanced models of the part's own problem, or of a variant of it."""
    for plain, name in (problem or part.problem).balanced_models(order):
        yield part.scaled.from_plain(plain), name


class OptimalStarts:
    """The weighted H2 optima, helped by a name or plain shifts in `settings.init`."""

    def __init__(self, part: StablePart, settings: Settings) -> None:
        self._part = part
        self._init = None if isinstance(settings.init, Realization) else settings.init
        plain = Settings(init=self._init, seed=settings.seed, progress=settings.progress)
        self._method = Optimal(part.problem, plain)

    def __call__(self, order: int) -> Iterator[Start]:
        part = self._part
        if not 0 < order < min(part.states, part.problem.balancing.clear_rank):
            return
        if isinstance(self._init, Modes) and self._init.order != order:
            return
        with contextlib.suppress(np.linalg.LinAlgError):
            (outcome,) = self._method.reduce([order])
            yield part.scaled.from_plain(outcome.model), "the weighted H2 optimum"
