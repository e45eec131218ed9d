"""Make an unstable start stable, by descents on a line that moves to the imaginary axis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg.realization import Realization
from .levenberg import ROUGH_TOL, Descent, Tick
from .terms.criterion import Criterion, PoleLimits, are_stable
from .terms.evaluation import Stage

# The steps between two shifts of the axis, and the most shifts.
_STEPS_PER_SHIFT, _MOST_SHIFTS = 8, 12
# Each shift closes this share of the gap to the poles; a gap this small a share has stalled.
_SHIFT_SHARE, _STALLED_GAP = 0.8, 3e-2
# So heavy a barrier makes a peak its mean square.
_STAGE = Stage(10.0)


def abscissa(criterion: Criterion, model: Realization) -> float:
    """Return the largest real part of the poles that must be stable."""
    return float(np.concatenate(criterion.moving_poles(model)).real.max(initial=-np.inf))


def stabilised(criterion: Criterion, model: Realization, tick: Tick) -> Realization | None:
    """Descend on a line right of the unstable poles, and bring the line back as they retreat.

    Data are known on the axis only, and limits hold only there, so both are left out.
    """
    loops = tuple(loop for loop in criterion.loops if loop.data is None)
    if not loops:
        return None
    terms = (criterion.terms[0]._replace(structure=()),)
    criterion = replace(criterion, terms=terms, loops=loops, pole_limits=PoleLimits())
    shift = 1.5 * max(abscissa(criterion, model), criterion.scales.slowest)
    for _ in range(_MOST_SHIFTS):
        shifted = replace(criterion, shift=shift)
        if not are_stable(*(poles := shifted.moving_poles(model))):
            return None
        descent = Descent(shifted, model, poles, _STAGE, "")
        descent.run(_STAGE, _STEPS_PER_SHIFT, ROUGH_TOL, tick)
        model = descent.at.model
        if are_stable(*criterion.moving_poles(model)):
            return model
        gap = shift - abscissa(criterion, model)
        if gap < _STALLED_GAP * shift:
            return None
        shift -= _SHIFT_SHARE * gap
    return None
