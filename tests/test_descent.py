"""What the search and the exact norms see of a peak between or beyond their frequencies."""

import numpy as np
import pytest
from pytest import approx

from control_fwmor._linalg.quadrature import peak_gain
from control_fwmor._linalg.realization import Realization, static_gain
from control_fwmor._methods.sampled.levenberg import Descent
from control_fwmor._methods.sampled.terms.constraints import Constraints
from control_fwmor._methods.sampled.terms.criterion import (
    Blocks,
    Criterion,
    LoopSamples,
    Samples,
    Scales,
    Term,
)
from control_fwmor._methods.sampled.terms.evaluation import Stage
from control_fwmor._methods.sampled.terms.form import CandidateForm

ONE = np.ones((1, 1))


def test_a_peak_at_dc_is_seen_after_a_pole_has_crept_to_the_lowest_node():
    def sample(points):
        P = 1 / (points[:, None, None] + 1)
        return Samples(K0=0 * P, M=P, terms=(Blocks(L=P, R=P, T0=P),))

    # Under the gain k the cost is the peak of 1 / (s + 1 - k).
    loop = LoopSamples(sample, np.zeros(0), plant=Realization(-ONE, ONE, ONE, 0 * ONE))
    form = CandidateForm(Constraints.of(0 * ONE, free=ONE), stays_stable=False)
    criterion = Criterion((Term("cost"),), (loop,), form, Scales(0.01, 1.0, ONE))
    earlier_poles, stage = [np.array([-1.0 + 0j])], Stage(0.03)
    descent = Descent(criterion, static_gain(0.98 * ONE), earlier_poles, stage, "")
    descent.run(stage, 1, 1e-6, lambda at: None)
    assert descent.at.norm == approx(1 / (1 - descent.at.model.D.item()), rel=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_the_highest_of_many_resonances_of_about_one_height_is_found(seed):
    generator = np.random.default_rng(seed)
    omega, damping = 10 ** generator.uniform(-2, 2, 30), 10 ** generator.uniform(-5, -1, 30)
    heights = generator.uniform(0.3, 1.0, 30)
    poles = omega * (-damping + 1j * np.sqrt(1 - damping**2))

    def evaluate(points):
        # Each mode has a channel of its own, on which its peak is its height.
        s, width = points[:, None], 2 * damping * omega
        return (heights * width * s / (s**2 + width * s + omega**2))[:, :, None] * np.eye(30)

    assert peak_gain(evaluate, np.append(poles, poles.conj())) == approx(heights.max(), rel=1e-9)
