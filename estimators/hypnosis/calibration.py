"""Keep a forecast's band honest by checking it against what then happened.

The forecast in five minutes assumes that the rates are held, and they often are not. No model of
the patient can know how restless the dosing will be, but the record shows it. So the band is
widened a little after each reading that fell outside it and narrowed a little after each that fell
inside, in the ratio that settles at 80 % (adaptive conformal inference).
"""

import math
from collections import deque

import numpy as np

from estimators.interface import Floats, Summary

_LATEST_S = 12.0
"""How long after a forecast falls due a reading may still judge it."""
# Assumed: the scale settles in about 40 minutes, and never narrows the model's own band by much.
_GAIN = 0.01
_LOG_LIMITS = (math.log(0.85), math.log(3.0))


class Calibration:
    def __init__(self) -> None:
        self._log_scale = 0.0
        self._pending: deque[tuple[float, ...]] = deque()

    def issue(self, due_s: float, forecast: Summary) -> Summary:
        """The forecast of a BIS with its band scaled. It is remembered until `due_s`."""
        scale, median = math.exp(self._log_scale), forecast.q50
        low = max(0.0, median - scale * (median - forecast.q10))
        high = min(100.0, median + scale * (forecast.q90 - median))
        if not self._pending or due_s >= self._pending[-1][0] + 10:
            self._pending.append((due_s, low, high))
        return Summary(forecast.mean, scale * forecast.sd, low, median, high)

    def judge(self, now_s: float, bis: float | None) -> None:
        """Settle the forecasts that have fallen due. Call it at every step."""
        while self._pending and now_s >= self._pending[0][0]:
            due_s, low, high = self._pending[0]
            if now_s - due_s <= _LATEST_S:
                if bis is None:
                    return
                moved = self._log_scale + _GAIN * (-0.2 if low <= bis <= high else 0.8)
                self._log_scale = min(_LOG_LIMITS[1], max(_LOG_LIMITS[0], moved))
            self._pending.popleft()

    def save(self) -> Floats:
        return np.array([(self._log_scale, 0.0, 0.0), *self._pending])

    def restore(self, saved: Floats) -> None:
        (self._log_scale, _, _), *pending = saved.tolist()
        self._pending = deque(map(tuple, pending))
