"""From the monitor's ticks to real time.

Ticks space the data exactly, but they start at power-up, wrap after 6.2 days, and drift: one real
monitor's were 39 s a day away from its own wall clock, which is itself set by hand and has no zone.
So ticks give the spacing, and an offset that slowly follows the host's clock gives the place.
"""

from collections import deque

from device_adapters.intellivue.encoding import TICK_US
from device_adapters.times import SECOND_US

_WRAP = 1 << 32
_WINDOW_US = 30 * SECOND_US
_MAX_SLEW = 0.001  # twice that drift, yet no more than half a point of ECG at a time
_STEP_FORWARD_US = 5 * SECOND_US
# Stepping back lays new data over old, so it waits until the service would soon refuse them.
_STEP_BACK_US = 240 * SECOND_US
_RESTART_US = 60 * SECOND_US


class TickClock:
    """The time of one association. Without arrival times it follows the monitor's wall clock."""

    def __init__(self) -> None:
        self._latest: int | None = None  # in ticks, unwrapped
        self._offset_us: int | None = None
        self._wall_offset_us: int | None = None
        self._lags: deque[tuple[int, int]] = deque(maxlen=256)  # arrival, and arrival less ticks

    @property
    def is_set(self) -> bool:
        return self._latest is not None

    @property
    def error_s(self) -> float | None:
        """How far the monitor's wall clock is ahead of UTC, its time zone included."""
        if self._offset_us is None or self._wall_offset_us is None:
            return None
        return (self._wall_offset_us - self._offset_us) / SECOND_US

    def unwrap(self, ticks: int) -> int:
        if self._latest is None:
            return ticks
        return self._latest + (ticks - self._latest + _WRAP // 2) % _WRAP - _WRAP // 2

    def is_near(self, ticks: int) -> bool:
        return abs(self.unwrap(ticks) - (self._latest or 0)) * TICK_US < _RESTART_US

    def time_us(self, ticks: int) -> int:
        return self.unwrap(ticks) * TICK_US + (self._offset_us or 0)

    def from_wall_clock(self, wall_us: int) -> int | None:
        if self._wall_offset_us is None:
            return None
        return wall_us - self._wall_offset_us + (self._offset_us or 0)

    def set_wall_clock(self, ticks: int, wall_us: int) -> None:
        self._wall_offset_us = wall_us - self.unwrap(ticks) * TICK_US
        if self._offset_us is None:
            self._offset_us = self._wall_offset_us

    def observe(self, ticks: int, arrival_us: int | None) -> None:
        """Take note of a message that was sent at `ticks`."""
        now = self.unwrap(ticks)
        passed_us = 0 if self._latest is None else (now - self._latest) * TICK_US
        restarted = passed_us < -_RESTART_US
        if passed_us >= 0 or restarted:
            self._latest = now
        if arrival_us is None:
            return
        lag_us = arrival_us - now * TICK_US
        if not self._lags or restarted or lag_us < (self._offset_us or 0) - _STEP_BACK_US:
            self._offset_us = lag_us
            self._lags.clear()
        self._lags.append((arrival_us, lag_us))
        while self._lags[0][0] < arrival_us - _WINDOW_US:
            self._lags.popleft()
        offset_us = self._offset_us or 0
        # Delays only ever add, so the quickest recent message tells the truth. A lag must also
        # last: a backlog that is read all at once is no change of the host's clock.
        error_us = min(lag for _, lag in self._lags) - offset_us
        if error_us > _STEP_FORWARD_US and arrival_us - self._lags[0][0] > _WINDOW_US // 3:
            self._offset_us = offset_us + error_us
        else:
            limit_us = round(min(max(passed_us, 0), SECOND_US) * _MAX_SLEW)
            self._offset_us = offset_us + max(-limit_us, min(limit_us, error_us))
