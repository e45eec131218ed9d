"""The exact cost, margins and effort of one controller on a family, each computed when asked."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._linalg.realization import Array, Realization
from ..._linalg.structured import Structure
from ..loops.generalised import GeneralisedLoop
from ..loops.loop import Loop
from ..norms import relative
from .closed_loops import ClosedLoop, Curve, ModelLoop, ModelPlant
from .controller import Controller
from .family import Case, Family, least_disk_margins, slowest_pole_of
from .frequencies import Peak, continuous_poles, highest, resolving_rule


class Costs:
    """The cost of one loop on each plant of a family, in each norm.

    Of an ordinary plant that is the change of ``[S P / a, S / b]`` or, for the `reference`, its
    size. Of a generalised one it is the norm from `w` to `z`, or the peak of mu.
    """

    def __init__(self, family: Family, loops: Sequence[ClosedLoop], reference: bool) -> None:
        self._family, self._loops, self._is_reference = family, loops, reference
        self._peaks: dict[tuple[int, float, bool], Peak] = {}

    def on(self, index: int, p: float, structured: bool = True) -> float:
        """Return the cost on one plant; without `structured`, the blocks are ignored."""
        return self._peak(index, p, structured).height

    def worst(self, p: float) -> tuple[float, int]:
        """Return the highest cost, and the index of its plant."""
        return highest([self._peak(k, p) for k in range(len(self._loops))])

    def _peak(self, index: int, p: float, structured: bool = True) -> Peak:
        blocks = self._family.blocks if structured and p != 2 else None
        key = index, p, blocks is not None
        if key not in self._peaks:
            self._peaks[key] = self._measured(index, p, blocks)
        return self._peaks[key]

    def _measured(self, index: int, p: float, blocks: Structure | None) -> Peak:
        family, loop = self._family, self._loops[index]
        if not loop.stable:
            return Peak.infinite()
        scale = None
        if family.is_generalised:
            curve = loop.performance
        elif self._is_reference:
            curve = _scaled_response(family.cases[index], loop.response, without_limit=p == 2)
        else:
            curve, scale = _response_change(family.cases[index], loop), 1.0
        if curve is None:
            return Peak.infinite()
        if p != 2:
            return curve.peak(blocks)
        # The integral over rad/s is the sampled norm over the root of the period.
        norm = curve.h2_norm(scale) * np.sqrt(family.given_period or 1.0)
        return Peak(np.zeros(1), np.full(1, norm))


def _scaled_response(case: Case, response: Curve, without_limit: bool = False) -> Curve:
    assert case.full is not None
    measurements, inputs = response.values.shape[1:]
    if without_limit and not case.full.period:
        # The feedthrough has no finite H2 norm. A measured plant is taken to roll off.
        ends = np.eye(measurements, inputs, k=inputs - measurements)
        limit = ends if response.limit is None else response.limit
        response = response.mapped(lambda values: values - limit)
    peaks = np.repeat(case.response_peaks, [inputs - measurements, measurements])
    return response.mapped(lambda values: values / peaks)


def _response_change(case: Case, loop: ClosedLoop) -> Curve:
    assert case.full is not None
    before, after = case.full.response, loop.response
    old, new = before.function, after.function
    if old is None or new is None:
        return _scaled_response(case, after._replace(values=after.values - before.values))
    poles = [continuous_poles(each.poles, each.period) for each in (case.full, loop)]
    omega, weights = resolving_rule(np.concatenate(poles), loop.period)
    limit = None if after.limit is None or before.limit is None else after.limit - before.limit
    change = Curve(omega, weights, new(omega) - old(omega), lambda w: new(w) - old(w), limit)
    return _scaled_response(case, change)


class Judge:
    """Judges controllers on a family, against its full controller if it has one."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.references = Costs(family, family.full_loops, reference=True)

    def reference(self, p: float) -> float:
        """Return what costs are divided by: the full controller's worst, or one without it."""
        return self.references.worst(p)[0] if self.family.full else 1.0

    def require_finite(self, p: float) -> None:
        """Refuse a full design whose cost no other could be compared with."""
        if self.family.full is None or np.isfinite(self.reference(p)):
            return
        case = self.family.cases[self.references.worst(p)[1]]
        assert case.full is not None and isinstance(case.full.loop, GeneralisedLoop)
        where = f" on `{case.role}`" if len(self.family.cases) > 1 else ""
        raise ValueError(
            f"the closed loop of the full controller{where} has "
            + case.full.loop.why_norm_is_infinite('p="inf"')
        )

    def __call__(self, model: Realization, derivatives: Sequence[Array] = ()) -> Judgement:
        """Judge a controller in the running timebase, with the family's sign of feedback."""
        controller = self.family.controller(model, derivatives)
        return Judgement(self, [case.closed_with(controller) for case in self.family.cases])

    @classmethod
    def for_loop(cls, full: Loop, period: float = 1.0) -> Judge:
        """Return the judge of the family that has only this loop; a discrete one has `period`."""
        period *= full.discrete
        plants, controller = {"plant": ModelPlant(full)}, Controller.of(full, period)
        return cls(Family(plants, full.controller.shape, full.sign, (period, period), controller))

    def of_loop(self, loop: Loop) -> Judgement:
        """Judge a loop that is closed already, on the only plant."""
        return Judgement(self, [ModelLoop(loop, Controller.of(loop, self.family.period))])


class Judgement:
    """One controller on a family. An unstable loop has infinite cost and effort, and no margin.

    Attributes
    ----------
    loops : list of ClosedLoop
        One for each plant, as it will run.
    costs : Costs
    controller : Controller
    """

    def __init__(self, judge: Judge, loops: list[ClosedLoop]) -> None:
        self.judge, self.family = judge, judge.family
        self.loops, self.controller = loops, loops[0].controller
        self.costs = Costs(self.family, self.loops, reference=False)

    @cached_property
    def stable(self) -> bool:
        return all(loop.stable for loop in self.loops)

    @property
    def doubts(self) -> list[str]:
        """Where data leave a verdict open."""
        return [
            f"the data of `{case.role}` cannot show whether the loop is stable: {doubt}. It is "
            f"reported as {'stable' if loop.stable else 'unstable'}. Measure more there, or give "
            "a model"
            for case, loop in zip(self.family.cases, self.loops, strict=True)
            if (doubt := loop.verdict.doubt)
        ]

    @property
    def slowest_pole(self) -> complex | None:
        """Of all loops, in continuous time; None if no plant has shown a pole."""
        return slowest_pole_of(self.loops)

    def cost(self, p: float) -> float:
        """Return the worst plant's cost, not yet divided by the reference."""
        return self.costs.worst(p)[0] if self.stable else np.inf

    def error(self, p: float) -> float:
        """Return the cost over the reference; for a generalised plant, its rise."""
        if not self.family.full or np.isinf(self.cost(p)):
            return self.cost(p)
        return relative(self.cost(p), self.judge.reference(p)) - self.family.is_generalised

    @cached_property
    def disk_margins(self) -> tuple[float, float]:
        """The least over the plants, at the input and at the output."""
        return least_disk_margins(self.loops) if self.stable else (0.0, 0.0)

    @property
    def margin_kept(self) -> float:
        """The lesser share of the two sides, from the worst plant before to the worst after."""
        return share_kept(self.family.full_disk_margins, self.disk_margins)

    @cached_property
    def effort_peaks(self) -> list[Peak]:
        return [self.family.envelope.excess(loop) for loop in self.loops]

    @property
    def effort(self) -> float:
        """The most that any actuator's gain exceeds the envelope by, as a factor."""
        return highest(self.effort_peaks)[0] if self.stable else np.inf


def share_kept(before: Sequence[float], after: Sequence[float]) -> float:
    return min(1.0 if new == old else new / old for old, new in zip(before, after, strict=True))
