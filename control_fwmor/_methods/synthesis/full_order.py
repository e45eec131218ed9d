"""Stabilising controllers of full order, for a plant that need meet no textbook assumption.

The plant is made regular by small prices on `u` and `y` and small noises on both. Each is set by
the gains of the last loop, so that it adds a given share to that loop's norm, whatever the units.
A falling share leads from gentle controllers to the optimum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice, starmap
from typing import NamedTuple

import numpy as np

from ..._linalg.dense.scaling import channel_gains, equilibrated
from ..._linalg.dense.schur import eigenvalues, response, schur_form
from ..._linalg.dense.slicot import controllability_factor
from ..._linalg.quadrature import largest_gains
from ..._linalg.realization import EPS, Array, Realization, static_gain, to_discrete
from .central import CentralControllers, h2_controller
from .finite_h2 import cancelling_gain
from .internal_model import made_detectable
from .partition import Partition, around
from .unobservable import typical_rate

# The shares of the norm that the regularisation adds, in the order in which they are designed for.
_SHARES = (0.3, 3e-2, 3e-3, 3e-4, 3e-5, 3e-6)
# A smaller share is tried as long as the last one lowered the norm by this factor.
_LEAST_PROGRESS = 0.995
# The ratio to which the least gamma is bracketed: for a start, and for the optimum.
_ROUGH, _FINE = 1.1, 1.004
_MOST_BISECTIONS = 20
_NEARLY_BEST = 1.25
# The loop gains that the LQG designs aim at, each at a multiple of a quantile of the poles'
# frequencies. A long chain of lags has no gain left at its poles, and needs the third.
_LOOP_SHAPES = (
    (1.0, 1.0, 0.25), (1.0, 1.0, 0.9), (1.0, 0.03, 0.0), (1e2, 1.0, 0.25),
    (1e-2, 1.0, 0.25), (1e4, 1.0, 0.25), (1e-4, 1.0, 0.25),
)  # fmt: skip
# A signal counts as at least this share of the largest, so that an idle one is not priced out.
_LEAST_SIGNAL = 1e-3
# Poles this far below the typical rate say nothing about where the loop will work.
_LIKE_AN_INTEGRATOR = 1e-3
# A pole counts as stable if it decays by this share of its frequency.
_LEAST_DAMPING_RATIO = 1e4 * EPS


class Design(NamedTuple):
    """A controller for ``u = K y`` whose loop is stable, and that loop's norm.

    An H-infinity norm is the peak on a grid that holds the frequency of every pole.
    """

    controller: Realization
    origin: str
    norm: float


class _Weights(NamedTuple):
    """The prices on `u` and `y`, and the noises on `u` and `y`."""

    prices: Array
    noises: Array


class _Loop(NamedTuple):
    """A stable loop with its own signals, in Schur form, and its values at `omega` and infinity."""

    controller: Realization
    closed: Realization
    omega: Array
    values: Array


class Synthesis:
    """The designs for one continuous plant, in the norm `p`; each is made when first asked for.

    With `discrete`, the plant is the bilinear image of a discrete one, and so are the controllers.

    Attributes
    ----------
    undetectable, unstabilisable : ndarray
        The modes that rule out every controller: those beyond the axis that `y` does not show or
        `u` does not reach, and such modes on the axis if they make every norm infinite.
    required_poles : ndarray
        The poles on the axis that every controller with a finite norm has.
    is_settled : bool
        Whether the norms of the designs so far have levelled off, before rounding ended their fall.
    typical_norm : float
        That of a plain LQG design, once a design has been made.
    """

    def __init__(
        self, plant: Realization, nmeas: int, ncon: int, p: float, discrete: bool = False
    ) -> None:
        self._errors = made_detectable(Partition.of(plant, nmeas, ncon))
        self._disturbances = made_detectable(self._errors.plant.dual())
        self.undetectable = self._errors.undetectable
        self.unstabilisable = self._disturbances.undetectable
        self.required_poles = np.append(self._errors.required, self._disturbances.required)
        self._plant = self._disturbances.plant.dual()
        self._extended = self._plant.with_loop_signals()
        self._p, self._discrete = p, discrete
        self.is_settled, self.typical_norm = False, 0.0
        self._made: list[Design] = []
        self._pending = self._designs()

    def __iter__(self) -> Iterator[Design]:
        """Yield the designs, the best start for a low order first."""
        count = 0
        while True:
            if count == len(self._made):
                with np.errstate(all="ignore"):
                    design = next(self._pending, None)
                if design is None:
                    return
                self._made.append(design)
            yield self._made[count]
            count += 1

    def best(self) -> Design | None:
        """Return the design with the least norm."""
        return min(self, key=lambda design: design.norm, default=None)

    def _designs(self) -> Iterator[Design]:
        if len(self.undetectable) or len(self.unstabilisable):
            return
        shapes = filter(None, starmap(self._loop_shaping, _LOOP_SHAPES))
        for lqg, loop, units in sorted(islice(shapes, 4), key=lambda shape: shape[0].norm)[:3]:
            self.typical_norm = self.typical_norm or lqg.norm
            starts, optimum = ([], []) if self.is_settled else self._by_share(loop, units, lqg.norm)
            # The gentlest design that is nearly as good as the best reduces best.
            good = _NEARLY_BEST * min((design.norm for design in starts), default=0.0)
            yield from sorted(starts, key=lambda design: max(design.norm, good))
            yield lqg
            yield from optimum

    def _by_share(
        self, loop: _Loop, units: _Weights, first: float
    ) -> tuple[list[Design], list[Design]]:
        """Return a start for each share, and the best design if it is none of them."""
        starts: list[Design] = []
        optimum, least = [], np.inf
        for step, share in enumerate(_SHARES):
            weights = self._weights_for(loop, units, share)
            critical, relaxed = None, None
            if self._p != 2:
                critical, relaxed = self._hinf(weights, loop, _FINE if step > 1 else _ROUGH)
            kind = "H-infinity" if relaxed else "H2"
            relaxed = relaxed or self._confirmed(partial(self._h2, self._regular(weights)))
            if relaxed is None:
                continue
            loop = relaxed
            starts.append(self._design(loop, f"{kind}, regularised by {share:g}"))
            best = self._design(critical, "H-infinity optimum") if critical else starts[-1]
            if critical and best.norm < least:
                optimum = [best]
            # A norm that has not moved at all may be waiting for a much higher gain.
            has_moved = best.norm < _LEAST_PROGRESS * first or share == _SHARES[-1]
            if step > 2 and has_moved and not best.norm < _LEAST_PROGRESS * least:
                self.is_settled = best.norm * _LEAST_PROGRESS < least
                break
            least = min(least, best.norm)
        return starts, optimum

    def _units(self, multiple: float, quantile: float) -> _Weights:
        """Weights that bring the gains from `u` to `y` to one, at one frequency."""
        P = self._plant
        G = schur_form(equilibrated(Realization(P.A, P.B2, P.C2, P.D22)))
        rates, rate = np.abs(eigenvalues(G.A)), typical_rate(G.A)
        rates = rates[rates > _LIKE_AN_INTEGRATOR * rate]
        omega = multiple * np.quantile(rates if len(rates) else rate, [quantile])
        # Off the axis, so that no resonance or notch decides.
        sensors, controls = channel_gains(np.abs(response(G, np.exp(1.2j) * omega))[0])
        return _Weights(np.append(controls, 1 / sensors), np.append(1 / controls, sensors))

    def _loop_shaping(
        self, gain: float, multiple: float, quantile: float
    ) -> tuple[Design, _Loop, _Weights] | None:
        """Return an LQG design that looks at `u` and `y` alone, its loop, and their units."""
        (z, w), (p, m) = self._plant.D11.shape, self._plant.D22.shape
        units = self._units(multiple, quantile)
        prices = np.r_[np.zeros(z), units.prices * np.repeat([1, gain], [m, p])]
        noises = np.r_[np.zeros(w), units.noises * np.repeat([gain, 1], [m, p])]
        loop = self._confirmed(partial(self._h2, self._extended.weighted(prices, noises)))
        return (self._design(loop, "LQG"), loop, units) if loop else None

    def _weights_for(self, loop: _Loop, units: _Weights, share: float) -> _Weights:
        """Return weights that add about `share` times the peak of `loop` in each new channel."""
        z, w = self._plant.D11.shape
        peaks = np.abs(loop.values).max(axis=0)
        signals = _floored(np.linalg.norm(peaks[z:, :w], axis=1) * units.prices)
        effects = _floored(np.linalg.norm(peaks[:z, w:], axis=0) * units.noises)
        allowed = share * (_peak(loop.values[:, :z, :w]) or 1.0)
        prices, noises = allowed * units.prices / signals, allowed * units.noises / effects
        # The new noises reach the new prices too.
        excess = np.sqrt(np.maximum(prices[:, None] * peaks[z:, w:] * noises / allowed, 1.0))
        return _Weights(prices / excess.max(axis=1), noises / excess.max(axis=0))

    def _padded(self, weights: _Weights) -> tuple[Array, Array]:
        z, w = self._plant.D11.shape
        return np.append(np.ones(z), weights.prices), np.append(np.ones(w), weights.noises)

    def _regular(self, weights: _Weights) -> Partition:
        return self._extended.weighted(*self._padded(weights))

    @cached_property
    def _feedthrough(self) -> Array:
        """The gain that cancels `D11` where the norm needs it, for the plant without `D22`."""
        gain = cancelling_gain(self._plant) if self._p == 2 and not self._discrete else None
        return np.zeros(self._plant.D22.T.shape) if gain is None else gain

    def _h2(self, P: Partition) -> Realization:
        Q = self._feedthrough
        if not Q.any():
            return h2_controller(P, self._discrete and self._p == 2)
        strict = P._replace(D22=np.zeros(P.D22.shape))
        A, B1, C1, D11 = strict.closed(static_gain(Q))
        K = h2_controller(strict._replace(A=A, B1=B1, C1=C1, D11=D11))
        return around(K.with_feedthrough(Q), P.D22)

    def _hinf(
        self, weights: _Weights, last: _Loop, ratio: float
    ) -> tuple[_Loop | None, _Loop | None]:
        """Bisect on gamma, and believe only the norm that a controller is seen to reach.

        Return the best loop, and one for a gamma a little higher: close to the least gamma a pole
        runs to infinity, which makes a poor start.
        """
        rows, columns = self._padded(weights)

        def norm(loop: _Loop | None) -> float:
            return _peak(rows[:, None] * loop.values * columns) if loop else np.inf

        high, low, stride = _ROUGH * norm(last), 0.0, _ROUGH**3
        central, best, least = CentralControllers(self._regular(weights), high), None, np.inf
        for _ in range(_MOST_BISECTIONS):
            gamma = np.sqrt(low * high) if low else high / stride
            loop = self._confirmed(partial(central.at, gamma))
            reached = norm(loop)
            best, least = (loop, reached) if reached < least else (best, least)
            if reached <= _FINE * gamma:
                high, stride = min(gamma, reached), stride**2
            else:
                low, high = gamma, min(high, reached)
            if high <= ratio * low:
                break
        return best, self._confirmed(partial(central.at, _ROUGH * high)) or best

    def _confirmed(self, design: Callable[[], Realization]) -> _Loop | None:
        """Make a design, and return its loop if the design succeeds and the loop is stable."""
        try:
            K = design()
            closed = self._extended.closed(K)
            if not all(np.isfinite(M).all() for M in closed):
                return None
            closed = schur_form(equilibrated(closed))
        except np.linalg.LinAlgError:
            return None
        poles = eigenvalues(closed.A)
        rates = np.abs(poles) if len(poles) else np.ones(1)
        if np.any(-poles.real <= _LEAST_DAMPING_RATIO * np.maximum(rates, np.median(rates))):
            return None
        low, high = np.log10(rates.min()) - 1, np.log10(rates.max()) + 1
        spread = np.logspace(low, high, int(8 * (high - low)))
        pairs = poles[poles.imag > -poles.real]
        resonances = pairs.imag + np.outer([-1, 0, 1], pairs.real)
        omega = np.unique(np.r_[0.0, spread, resonances.ravel()])
        values = np.concatenate([response(closed, 1j * omega), closed.D[None]])
        return _Loop(K, closed, omega, values) if np.isfinite(values).all() else None

    def _design(self, loop: _Loop, origin: str) -> Design:
        (z, w), (A, B, C, D) = self._plant.D11.shape, loop.closed
        T = Realization(A, B[:, :w], C[:z], D[:z, :w])
        if self._p == 2:
            _, _, C, D = to_discrete(T) if self._discrete else T.strictly_proper()
            norm = float(np.linalg.norm(np.hstack([C @ controllability_factor(A, T.B), D])))
        else:
            norm = _refined_peak(T, loop.omega, loop.values[:, :z, :w])
        K = self._disturbances.controller(loop.controller.transposed()).transposed()
        return Design(equilibrated(self._errors.controller(K)), origin, float(norm))


def _peak(values: Array) -> float:
    return float(largest_gains(values).max(initial=0.0))


def _refined_peak(T: Realization, omega: Array, values: Array) -> float:
    """Look between the nodes of the grid, around its highest ones."""
    gains = largest_gains(values)
    high = np.flatnonzero(gains[1:-2] >= np.maximum(gains[:-3], gains[2:-1])) + 1
    high = high[_NEARLY_BEST * gains[high] > gains.max()]
    between = np.linspace(omega[high - 1], omega[high + 1], 16).ravel()
    return max(gains.max(), _peak(response(T, 1j * between)))


def _floored(sizes: Array) -> Array:
    return np.maximum(sizes, _LEAST_SIGNAL * sizes.max()) if sizes.any() else np.ones(len(sizes))
