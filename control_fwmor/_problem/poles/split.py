"""Split a model into the poles that are kept and a stable, continuous-time rest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linalg.dense.blocks import block_order
from ..._linalg.dense.probe import response_units
from ..._linalg.dense.scaling import connected_states, equilibrated
from ..._linalg.dense.schur import eigenvalues, schur_form, separate
from ..._linalg.dense.timescales import GAP, Triangular, is_swamped, triangular
from ..._linalg.doubts import doubt, is_in_doubt, own_doubts, withdraw_doubt
from ..._linalg.realization import EPS, Array, Realization, to_continuous, to_discrete, total
from .audit import SOUND, Audit, Audits, doubt_if_large, telling_frequencies
from .boundary import doubt_slow_poles, reaches_boundary
from .hidden import COUNT, SURELY_IN_COEFFICIENTS, SURELY_THERE, minimal_part
from .shaking import SHAKE, Route, Shaking

# With this mismatch against the whole response, a model is refused and not only doubted.
_LOST = 1e-2
# The safer routes factor poles apart from this ratio on, which costs them two digits at most.
_CAREFUL_SPREAD = 100.0


class Split(NamedTuple):
    """A model as a sum of two Schur forms.

    Attributes
    ----------
    kept : Realization
        Minimal, strictly proper, and in the model's own timebase.
    stable : Realization
        With the feedthrough, and under the bilinear map if the model is discrete.
    audits : Audits
        How `stable` compares with the given matrices. `with_stable` drops them.
    """

    kept: Realization
    stable: Realization
    discrete: bool
    audits: Audits = Audits()

    @property
    def order(self) -> int:
        return self.kept.order + self.stable.order

    @property
    def kept_poles(self) -> Array:
        return eigenvalues(self.kept.A)

    def with_stable(self, stable: Realization) -> Split:
        return Split(self.kept, stable, self.discrete)

    def of_inputs(self, inputs: slice) -> Split:
        """Return some columns of a model that `split` has made."""
        kept, stable = (M._replace(B=M.B[:, inputs], D=M.D[:, inputs]) for M in self[:2])
        return Split(kept, stable, self.discrete, self.audits._replace(inputs=inputs))

    def unpruned(self) -> Split:
        """Return the split with the kept modes that were dropped as hidden."""
        audits = self.audits.terms
        if len(audits) != 1 or audits[0].kept.order == self.kept.order:
            return self
        return self._replace(kept=audits[0].kept.shifted(float(self.discrete)))

    def joined(self) -> Realization:
        """Return the sum, in the model's own timebase."""
        return total(self.kept, to_discrete(self.stable) if self.discrete else self.stable)


def split(
    model: Realization,
    discrete: bool,
    alpha: float | None = None,
    prune: bool = True,
    computed: bool = False,
    sure: float = SURELY_THERE,
) -> Split:
    """Keep the poles on or beyond the stability boundary, or beyond `alpha`.

    With `prune`, states and kept modes that do not affect the response are dropped; if the
    entries were `computed` here, so is every mode as small as their rounding. A kept mode that
    `sure` roundings can hide raises a doubt. The result is compared with `model`, and a mismatch
    that no route avoids raises a doubt or an error.
    """
    if prune:
        model = model.restricted(connected_states(model))
    if not model.order:
        return Split(model.strictly_proper(), model, discrete)
    # Fast sampling leaves all information in A - I.
    shifted = model.shifted(-float(discrete))
    route, on_boundary, chosen, audit = _best_attempt(shifted, discrete, alpha)
    if audit.mismatch > SOUND and not audit.loss <= _LOST:
        raise np.linalg.LinAlgError(
            f"its poles cannot be separated without changing the response by {audit.loss:.1e} "
            "of its size"
        )
    doubt_if_large(audit.mismatch)
    kept, shaking = audit.kept, Shaking(shifted, float(discrete), route, audit)
    audit.doubt_stable_part(_shaken_audits(shaking, route, alpha), SHAKE)
    doubt_slow_poles(shaking, on_boundary, for_verdict=not prune)
    if prune and kept.order:
        kept = minimal_part(kept, chosen, shaking, computed, sure)
        if not computed:
            audit.doubt_kept_part(kept)
    return Split(kept.shifted(float(discrete)), audit.stable, discrete, Audits((audit,)))


def split_pair(full: Realization, reduced: Realization, discrete: bool) -> tuple[Split, Split]:
    """Split a model and its reduction, in which a weak mode is no doubt if the model fixes it."""
    first = split(full, discrete)
    is_sure = not is_in_doubt(COUNT)
    second = split(reduced, discrete)
    if is_sure and second.unpruned().kept.order == first.kept.order:
        withdraw_doubt(COUNT)
    return first, second


def doubt_coefficients(model: Realization, other: Realization, discrete: bool, name: str) -> None:
    """Raise a doubt unless two realizations of one transfer function keep the same poles."""
    are_equal = all(map(np.array_equal, model, other))
    with own_doubts():
        try:
            rounded = split(other, discrete, sure=SURELY_IN_COEFFICIENTS)
            is_sure = are_equal or _keep_the_same(split(model, discrete), rounded)
            is_sure &= not is_in_doubt(COUNT)
        except np.linalg.LinAlgError:
            is_sure = are_equal
    if not is_sure:
        doubt(
            f"coefficients of {name}",
            0.0,
            f"the rounding of its coefficients decides how many poles of {name} are unstable or on "
            "the stability boundary; they are taken as exact. Give it in state space, and sample "
            "it there, or give its zeros and poles as `scipy.signal.ZerosPolesGain`.",
        )


def _keep_the_same(exact: Split, rounded: Split) -> bool:
    first, second = (parts.kept_poles - exact.discrete for parts in (exact, rounded))
    # Counts can agree by chance, so each pole but an integrator must have its partner.
    gaps = np.abs(first[:, None] - second).min(axis=1, initial=np.inf)
    return (
        len(first) == len(second)
        and rounded.unpruned().kept.order <= exact.unpruned().kept.order
        and bool(np.all((2 * gaps <= np.abs(first)) | (first == 0)))
    )


def format_poles(poles: Array, most: int = 6) -> str:
    """List poles for a message."""
    poles = np.sort_complex(poles)[::-1]
    words = [f"{p.real + 0:.4g}{p.imag:+.4g}j" if p.imag else f"{p.real + 0:.4g}" for p in poles]
    return ", ".join(words[:most] + ["..."] * (len(words) > most))


class _Attempt(NamedTuple):
    route: Route
    on_boundary: Array
    chosen: Array
    audit: Audit


def _best_attempt(model: Realization, discrete: bool, alpha: float | None) -> _Attempt:
    """Take ever safer routes to a Schur form until one agrees with the entries."""
    attempts = []
    for route in (_equilibrated_form, _form_in_response_units, _form_as_one_block):
        attempts.append(_attempt(route, model, discrete, alpha))
        audit = attempts[-1].audit
        # Where huge entries cancel, another route may avoid what is otherwise put up with.
        is_best = audit.full_mismatch <= SOUND or (
            audit.mismatch <= SOUND and not is_swamped(audit.form.model.A)
        )
        if is_best and (len(attempts) > 1 or audit.imbalance <= GAP):
            break
    # Of equal attempts the last is the safest.
    return attempts[0] if len(attempts) == 1 else min(attempts[::-1], key=_rank)


def _shaken_audits(shaking: Shaking, route: Route, alpha: float | None) -> Iterator[Audit]:
    for copy in shaking.entrywise[1:]:
        yield _attempt(route, copy, bool(shaking.origin), alpha).audit


def _rank(attempt: _Attempt) -> tuple[float, float, float]:
    audit = attempt.audit
    return max(audit.mismatch, SOUND), max(audit.full_mismatch, SOUND), max(audit.imbalance, GAP)


def _equilibrated_form(model: Realization) -> Triangular:
    return triangular(equilibrated(model))


def _form_in_response_units(model: Realization) -> Triangular:
    # The diagonal holds the time scales of a cascade even where its computed poles do not.
    poles = eigenvalues(schur_form(equilibrated(model)).A)
    rates = np.abs(np.append(poles, np.diagonal(model.A)))
    source = model.restricted(block_order(model.A)[0])
    units = response_units(source, telling_frequencies(-rates[rates > EPS**2 * rates.max()]))
    return triangular(source.with_state_units(units), _CAREFUL_SPREAD)


def _form_as_one_block(model: Realization) -> Triangular:
    return triangular(equilibrated(model), _CAREFUL_SPREAD, as_one=True)


def _attempt(route: Route, model: Realization, discrete: bool, alpha: float | None) -> _Attempt:
    form = route(model)
    chosen = on_boundary = reaches_boundary(form, model.A, discrete, float(discrete))
    if alpha is not None:
        chosen = on_boundary | reaches_boundary(form, model.A, discrete, alpha)
    kept, stable = separate(form.model, chosen)
    if discrete:
        stable = schur_form(to_continuous(stable, shifted=True))
    return _Attempt(route, on_boundary, chosen, Audit(form, kept, stable, discrete))
