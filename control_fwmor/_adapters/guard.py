"""What every public call runs inside: thread limits, clear errors, and warnings at the caller."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Iterator

import numpy as np

from .._linalg.doubts import own_doubts, take_doubts
from .._linalg.threads import blas_threads_for

PACKAGE = __name__.partition(".")[0]


class ReductionWarning(UserWarning):
    """A result falls short of what was asked: not converged, a lower order, an unstable loop.

    It is also given where rounding leaves a norm, an error or a verdict in doubt.

    Examples
    --------
    >>> import warnings
    >>> import control_fwmor as fw
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fw.ReductionWarning)  # never accept a shortfall
    """

    __module__ = PACKAGE


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith((f"{PACKAGE}._", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ReductionWarning, stacklevel=level)


@contextlib.contextmanager
def numerics(order: int = 0) -> Iterator[None]:
    """Run numerical work on dense matrices of about this order, and warn of its doubts."""
    # Trial steps may overflow; the code checks its results instead.
    with blas_threads_for(order), np.errstate(all="ignore"), own_doubts():
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise ValueError(
                f"the model is too ill-conditioned for double precision ({error}). A transfer "
                "function of high order or with fast sampling often is: build or sample the model "
                "in state-space form, or give its zeros and poles as `scipy.signal.ZerosPolesGain`."
            ) from None
        for message in take_doubts():
            warn(message)
