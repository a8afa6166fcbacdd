"""Noticing a patient who is awake on a dose that should have put them to sleep.

That is what a line that has come apart looks like. The filters cannot see it: given time they
explain any BIS by a fast clearance and a high C50. So the doses are also run through the typical
patient, who learns nothing from the readings.
"""

import numpy as np

from estimators.hypnosis.compartments import disposition_rates, evolve
from estimators.hypnosis.priors import BOUILLON
from estimators.interface import Floats

# Assumed.
_LIGHT_BIS = 80.0
_MARGIN_BIS = 20.0
_PATIENCE_S = 300.0
"""A slow onset lasts a few minutes, and so does the answer to an incision."""
_MEMORY_S = 420.0
_STRIDE_S = 20.0


class Delivery:
    """Propofol alone, on the less sensitive of the two response curves, so it errs to silence."""

    def __init__(self, kinetics: Floats) -> None:
        self.adopt(kinetics)
        self._concentrations = np.zeros(5)
        self._seconds = self._mg = self._light_s = 0.0
        self._limit = 100.0

    @property
    def doubted(self) -> bool:
        return self._light_s >= _PATIENCE_S

    def adopt(self, kinetics: Floats) -> None:
        # `evolve` also wants the pace of the monitor's delay, which is not used here.
        self._kinetics = np.append(kinetics[0], 10.0)

    def give(self, seconds: float, bolus_mg: float, mg_per_min: float) -> None:
        self._seconds += seconds
        self._mg += bolus_mg + mg_per_min * seconds / 60
        if self._seconds >= _STRIDE_S:
            k, state, minutes = self._kinetics, self._concentrations, self._seconds / 60
            evolve(state, k, disposition_rates(k), 0.0, self._mg / minutes, minutes, state)
            self._seconds = self._mg = 0.0
            potency = max(float(state[3]), 0.0) / BOUILLON.c50_propofol.median
            typical = BOUILLON.awake_bis / (1 + potency**BOUILLON.gamma.median)
            self._limit = max(typical + _MARGIN_BIS, _LIGHT_BIS)

    def judge(self, bis: float, since_s: float) -> None:
        """Count time spent too light, less time that was not. A gap in the readings is neither."""
        if bis > self._limit:
            self._light_s = min(self._light_s + min(since_s, 60.0), _MEMORY_S)
        elif self._light_s:
            self._light_s = max(self._light_s - min(since_s, 60.0), 0.0)

    def save(self) -> Floats:
        return np.append(
            self._concentrations, (self._seconds, self._mg, self._light_s, self._limit)
        )

    def restore(self, saved: Floats) -> None:
        self._concentrations = saved[:5].copy()
        self._seconds, self._mg, self._light_s, self._limit = saved[5:].tolist()
