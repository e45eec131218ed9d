"""The functions that pickled results refer to. Their names and this module's must never change.

`control.StateSpace` keeps its equations as lambdas, which do not pickle. Its methods
`dynamics` and `output` cannot stand in, as they warn about the `params` of every simulation.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def state_equation(sys: Any, t: Any, x: Any, u: Any, params: Any) -> Any:
    return sys.A @ np.atleast_1d(x) + sys.B @ np.atleast_1d(u)


def output_equation(sys: Any, t: Any, x: Any, u: Any, params: Any) -> Any:
    return sys.C @ np.atleast_1d(x) + sys.D @ np.atleast_1d(u)
