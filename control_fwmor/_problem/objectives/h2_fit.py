"""The least H2 error on measured data, by the modal search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._linalg.dense.scaling import channel_gains
from ..._linalg.realization import Array, Realization, static_gain
from ..._methods.measured_problem import MeasuredProblem
from ..._methods.modal.optimal import Optimal
from ..._methods.plain import Samples, has_scalar_density
from ..._methods.protocol import Outcome, Settings, Solver
from ..measures.measurement import Measurement
from ..scaled import Units


class H2Fit(Solver):
    """Searches in units of time and gain that are the data's own; its results are the caller's.

    `fit` has a high order, and `matches` gives the gains at real points that must be kept.
    """

    monotone = True

    def __init__(
        self,
        data: Measurement,
        fit: Realization,
        states: int,
        free_feedthrough: bool,
        matches: dict[float, Array],
        settings: Settings,
    ) -> None:
        super().__init__(settings)
        rate = float(np.sqrt(np.prod(data.rates)))
        # Where a side has no matrix weight, the units of its channels are part of the problem.
        outputs, inputs = channel_gains(
            np.abs(data.values).max(axis=0),
            not has_scalar_density(data.Wo.swapaxes(1, 2)),
            not has_scalar_density(data.Wi),
        )
        self._units = Units(rate, outputs, inputs)
        gains = np.outer(outputs, inputs)
        Wi, Wo = inputs[:, None] * data.Wi, data.Wo * outputs
        peaks = np.abs(Wi).max(), np.abs(Wo).max()
        self._error_unit = float(np.prod(peaks) * np.sqrt(rate))
        points, weights = 1j * data.omega / rate, data.quadrature / rate
        problem = MeasuredProblem(
            self._units.to_plain(fit if free_feedthrough else fit.strictly_proper()),
            static_gain(np.eye(len(inputs))),
            static_gain(np.eye(len(outputs))),
            free_feedthrough=free_feedthrough,
            matched_points=tuple(point / rate for point in matches),
            data=Samples(points, weights, data.values / gains, Wi / peaks[0], Wo / peaks[1]),
            matched=np.reshape([*matches.values()], (-1, *gains.shape)) / gains,
            rates=np.array(data.rates) / rate,
            most_states=states,
        )
        init = settings.init
        plain = self._units.to_plain(init) if isinstance(init, Realization) else init
        self._method = Optimal(problem, replace(settings, init=plain))

    def reduce(self, orders: Sequence[int]) -> list[Outcome]:
        return [
            replace(
                outcome,
                model=self._units.from_plain(outcome.model),
                error=None,
                history=[(e * self._error_unit, residual) for e, residual in outcome.history],
            )
            for outcome in self._method.reduce(orders)
        ]

    def orders_to_try(self, error: float) -> tuple[int, int]:
        return self._method.orders_to_try(error / self._error_unit)
