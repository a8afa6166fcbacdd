"""Telling the patient's arterial pressure from the line's troubles.

Both functions are stateless and see only the past, up to the end of the step being built, so that
their verdicts are a function of the samples. Each returns one code a point: 0 for sound, otherwise
an index into `REASONS`.
"""

import numpy as np
from numpy.typing import NDArray

from estimators.interface import Floats

Codes = NDArray[np.uint8]

REASONS = {"sound": "", "artefact_out_of_range": "The arterial line read an impossible pressure."}
"""Each flag, with its meaning in plain words, in the order of its code."""

WAVE_LOOKBACK_S = 30
MAP_LOOKBACK_S = 60
"""How much of the past comes before the points being judged. At most 120 s."""


def screen_wave(mmhg: Floats, rate_hz: float) -> Codes:
    """Judge evenly spaced points of an arterial wave. NaN is a gap, and its code is 0."""
    return ((mmhg < 5) | (mmhg > 280)).astype(np.uint8)


def screen_map(times_s: Floats, mmhg: Floats) -> Codes:
    """Judge a monitor's mean pressures, in order of time. NaN is an unusable one, code 0."""
    return np.zeros(len(times_s), np.uint8)
