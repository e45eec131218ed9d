import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_fwmor._adapters.convert import as_system, like
from control_fwmor._linalg.realization import gain_at

harold = pytest.importorskip("harold", exc_type=ImportError)

S = 0.3 + 2j


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    ("kind", "arguments", "order", "expected"),
    [
        ("State", ([[-1.0]], [[1.0, 2.0]], [[3.0]], [[0, 1.0]]), 1, [[3, S + 7]] / np.array(S + 1)),
        ("State", ([[1.0, 2.0]],), 0, [[1, 2]]),
        ("Transfer", (2.0,), 0, [[2]]),
        ("Transfer", ([1, 2], [1, 2, 3]), 2, [[(S + 2) / (S * S + 2 * S + 3)]]),
        ("Transfer", ([[[1, 2], [3]]], [1, 5]), 1, [[S + 2, 3]] / np.array(S + 5)),
    ],
)
def test_round_trip(kind, arguments, order, expected, dt):
    system = as_system(getattr(harold, kind)(*arguments, dt=dt), "sys")
    assert system.is_harold and system.dt == (dt or 0)
    assert system.states_are_given == (kind == "State")
    assert_allclose(gain_at(system.matrices, S), expected)

    result = like(system.matrices, system, system.dt, "G$reduced")
    assert type(result) is harold.State
    assert (result.SamplingPeriod, result.NumberOfStates) == (dt, order)
    dynamic = result.c @ np.linalg.solve(S * np.eye(order) - result.a, result.b) if order else 0
    assert_allclose(dynamic + result.d, expected)
