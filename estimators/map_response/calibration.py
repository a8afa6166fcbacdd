"""Holds the two-minute band to its promise, whatever this patient's pressure is really like.

The bank learns from errors five seconds ahead, which need not tell how large they are after two
minutes. So each forecast is checked when its time comes, and the bands widen after a miss and
narrow after a hit. A forecast that a change of dose overtook is not scored. Since those are mostly
misses, the rest are held to a little more than four hits in five.
"""

import math

from estimators.map_response.priors import STEP_S
from estimators.map_response.report import HORIZON_S

PENDING = HORIZON_S // STEP_S
_HITS, _PACE = 0.83, 0.008
_WIDER, _NARROWER = math.exp(_PACE * _HITS), math.exp(-_PACE * (1 - _HITS))
_LEAST, _MOST = 0.6, 3.0


class Calibration:
    def __init__(self) -> None:
        self.widening = 1.0
        self.pending = [[-1.0, 0.0, 0.0, 0.0]] * PENDING
        """Of each recent forecast: when it falls due, its q10 and q90, and the rate it held."""

    def issue(self, now_s: float, low: float, high: float, held: float) -> None:
        self.pending[int(now_s // STEP_S) % PENDING] = [now_s + HORIZON_S, low, high, held]

    def check(self, now_s: float, reading: float, rate: float, sensitivity: float) -> None:
        """Score the forecast that is due, if the mean `rate` since then is about what it held."""
        due_s, low, high, held = self.pending[int(now_s // STEP_S) % PENDING]
        if due_s == now_s and abs(rate - held) * sensitivity < 0.25 * (high - low):
            factor = _NARROWER if low <= reading <= high else _WIDER
            self.widening = min(max(self.widening * factor, _LEAST), _MOST)
