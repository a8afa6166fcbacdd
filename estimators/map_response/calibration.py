"""Holds the two-minute forecast to its promise, whatever this patient's pressure is really like.

The bank learns from errors five seconds ahead, which need not tell what happens in two minutes. So
each forecast is checked when its time comes, and two things are learnt from it:

- The bands widen after a miss and narrow after a hit. A forecast that a change of dose overtook is
  not scored. Since those are mostly misses, the rest are held to a little over four hits in five.
- The baseline's expected move is trusted only as far as such moves have come true. Otherwise a
  pressure that keeps falling, as in a bleed, would keep being forecast to recover.
"""

import math

import numpy as np

from estimators.interface import Floats
from estimators.map_response.priors import STEP_S
from estimators.map_response.report import HORIZON_S

PENDING = HORIZON_S // STEP_S
_HITS, _PACE = 0.83, 0.012
_WIDER, _NARROWER = math.exp(_PACE * _HITS), math.exp(-_PACE * (1 - _HITS))
_LEAST, _MOST = 0.6, 3.0
_KEPT = 1 - STEP_S / 1800
_PRIOR_TRUST, _PRIOR_WEIGHT = 0.7, 4.0


class Calibration:
    def __init__(self) -> None:
        self.widening = 1.0
        self._borne_out = self._expected = 0.0
        """Fading sums that regress the baseline's moves on those expected, in band widths."""
        self._pending = [[-1.0, 0.0, 0.0, 0.0, 0.0, 0.0]] * PENDING

    @property
    def trust(self) -> float:
        share = (self._borne_out + _PRIOR_TRUST * _PRIOR_WEIGHT) / (self._expected + _PRIOR_WEIGHT)
        return 0.0 if share < 0 else 1.0 if share > 1 else share

    def issue(self, now_s: float, forecast: list[float], held: float, move: float) -> None:
        """Note a forecast's summary, the rate that it held and the baseline's expected move."""
        mean, _, low, _, high = forecast
        entry = [now_s + HORIZON_S, low, high, held, move, mean - self.trust * move]
        self._pending[int(now_s // STEP_S) % PENDING] = entry

    def check(self, now_s: float, reading: float, rate: float, sensitivity: float) -> None:
        """Score the forecast that is due, if the mean `rate` since then is about what it held."""
        due_s, low, high, held, move, unmoved = self._pending[int(now_s // STEP_S) % PENDING]
        width = high - low
        if due_s == now_s and abs(rate - held) * sensitivity < 0.25 * width:
            factor = _NARROWER if low <= reading <= high else _WIDER
            self.widening = min(max(self.widening * factor, _LEAST), _MOST)
            happened = min(max((reading - unmoved) / width, -2.0), 2.0)
            self._borne_out = _KEPT * self._borne_out + happened * move / width
            self._expected = _KEPT * self._expected + (move / width) ** 2

    def save(self) -> dict[str, Floats]:
        learnt = [self.widening, self._borne_out, self._expected]
        return {"calibration": np.array(learnt), "pending": np.array(self._pending)}

    def restore(self, state: dict[str, Floats]) -> None:
        self.widening, self._borne_out, self._expected = state["calibration"].tolist()
        self._pending = state["pending"].tolist()
