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


def named_starts(part: StablePart, settings: Settings, order: int) -> Iterator[Start]:
    """A name or plain shifts in `init` give no residues, so take the H2 optimum from there."""
    init = settings.init
    if init is None or isinstance(init, Realization):
        return
    if isinstance(init, Modes) and init.order != order:
        return
    if 0 < order < min(part.states, part.problem.balancing.clear_rank):
        plain = Settings(init=init, seed=settings.seed, progress=settings.progress)
        with contextlib.suppress(np.linalg.LinAlgError):
            (outcome,) = Optimal(part.problem, plain).reduce([order])
            yield part.scaled.from_plain(outcome.model), "the weighted H2 optimum"
