"""What the readings alone show of the monitor: its noise, and whether it clips its scale."""

import math
from dataclasses import dataclass

from estimators.blockade.priors import TUNING

_CLOSE_S = 65.0
"""Three readings no farther apart than this lie on a line, but for their noise."""
_PRIOR_TRIPLES = 6.0
_MEMORY_TRIPLES = 300.0
_NOISE_RANGE = (1.0, 15.0)
_CLIPPED_SDS = 0.7
"""The mean distance beyond the end of the scale of a reading that was clipped to it."""
_HIGHEST_BASELINE = 135.0
"""Acceleromyography reads well above 100 with no block (assumed)."""


@dataclass(slots=True)
class Monitor:
    noise_variance: float = TUNING.noise_sd**2
    triples: float = _PRIOR_TRIPLES
    lowest: float = math.inf
    highest: float = -math.inf
    last: float = 0.0
    last_s: float = -math.inf
    earlier: float = 0.0
    earlier_s: float = -math.inf

    @property
    def noise_sd(self) -> float:
        return min(max(math.sqrt(self.noise_variance), _NOISE_RANGE[0]), _NOISE_RANGE[1])

    @property
    def stops_at_zero(self) -> bool:
        return self.lowest >= 0.0

    def take(self, value: float, time_s: float) -> float:
        """Learn from a reading, and return the value that the filter should be given for it."""
        value = min(max(value, -100.0), 300.0)
        self._learn_noise(value, time_s)
        self.lowest, self.highest = min(self.lowest, value), max(self.highest, value)
        self.earlier, self.earlier_s, self.last, self.last_s = self.last, self.last_s, value, time_s
        if value == 0.0 == self.lowest:
            return -_CLIPPED_SDS * self.noise_sd
        if value == 100.0 == self.highest:
            return 100.0 + _CLIPPED_SDS * self.noise_sd
        return min(value, 100.0 + 2.5 * self.noise_sd) if value <= _HIGHEST_BASELINE else value

    def _learn_noise(self, value: float, time_s: float) -> None:
        before, after = self.last_s - self.earlier_s, time_s - self.last_s
        if not (0 < before <= _CLOSE_S and 0 < after <= _CLOSE_S):
            return
        # A clipped or a repeated reading shows less noise than there is.
        level = (self.earlier + self.last + value) / 3
        if (level < 8 and self.lowest >= 0) or (level > 92 and self.highest <= 100):
            return
        if self.earlier == self.last == value:
            return
        share = before / (before + after)
        off_line = self.last - (1 - share) * self.earlier - share * value
        variance = off_line**2 / (1 + share**2 + (1 - share) ** 2)
        self.triples = min(self.triples + 1, _MEMORY_TRIPLES)
        capped = min(variance, 9 * self.noise_sd**2)
        self.noise_variance += (capped - self.noise_variance) / self.triples
