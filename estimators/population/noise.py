"""The noise of one signal in one recording: white noise, a drift, and the instrument's offset.

Errors of readings close in time are alike, above all where the model is a little wrong. Taken as
independent, a dense recording would seem to pin down parameters that it hardly bears on. The cosine
transform makes such errors nearly independent, each with its own variance, so the fit works there.
"""

from functools import lru_cache

import numpy as np
from scipy.fft import dct

from estimators.interface import Floats

PRIOR_READINGS = 2
"""The starting SD counts as this many readings, so that a lone reading is not taken as exact."""
_MODEL_ERROR = 0.5
"""No model is trusted to better than this share of the starting SD on any time scale (assumed).
Its faults do not show in the errors, because the parameters bend to absorb them."""
_DRIFT_SHARES = (0.3, 0.6, 0.8, 0.9, 0.97, 0.99)
_READINGS_PER_LAG = 4


def transform(series: Floats) -> Floats:
    """The orthonormal cosine transform along the last axis."""
    return np.asarray(dct(series, norm="ortho"))


def variances(squares: Floats, start_sd: float) -> Floats:
    """The likeliest variance of each transformed error, given its expected square.

    The offset cannot be told from the subject's own level, so its SD is taken to be `start_sd`.
    """
    count = squares.size
    orders = np.arange(1, count + 1)
    precisions, costs = _candidates(count)
    freedom = count - 1 + PRIOR_READINGS
    scales = (precisions[:, 1:] @ squares[1:] + PRIOR_READINGS * start_sd**2) / freedom
    best = np.argmin(freedom * np.log(scales) + costs)
    chosen = scales[best] / precisions[best]
    # The first term is the mean error, which alone would hold the offset.
    chosen[0] += count * start_sd**2
    return np.asarray(np.maximum(chosen, (_MODEL_ERROR * start_sd) ** 2 * count / orders))


@lru_cache(maxsize=64)
def _candidates(count: int) -> tuple[Floats, Floats]:
    """The inverse spectra of white noise and of its mixtures with AR(1) noise, and their costs.

    A cost is the log determinant, and for a mixture Akaike's charge for two more parameters.
    """
    cosines = np.cos(np.pi * np.arange(count) / count)
    spectra = [np.ones(count)]
    lag = 1
    while lag * _READINGS_PER_LAG <= count:
        kept = np.exp(-1 / lag)
        drift = (1 - kept**2) / (1 - 2 * kept * cosines + kept**2)
        spectra += [1 - share + share * drift for share in _DRIFT_SHARES]
        lag *= 2
    costs = np.log(spectra)[:, 1:].sum(axis=1)
    costs[1:] += 4.0
    return 1 / np.array(spectra), costs
