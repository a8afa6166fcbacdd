"""Which drug the bank follows, and what has lately been given of each."""

import math
from collections.abc import Iterator

import numpy as np

from estimators.interface import Floats, Step
from estimators.map_response.priors import DRUGS, STEP_S

NAMES = tuple(DRUGS)
WASHOUT_S = 600.0
"""A drug counts as acting for this long after its last dose (assumed)."""
MINUTE = 60 // STEP_S
NO_PULSES = np.zeros(STEP_S)
CEILINGS = {name: 5000.0 / drug.sensitivity.mean for name, drug in DRUGS.items()}
"""Rates, and boluses as if given over a minute, are cut to this: far beyond any real dose."""
TYPICAL_LAGS_S = {name: drug.lag_s + drug.settled_delay_s.mean for name, drug in DRUGS.items()}
"""One time constant that stands for a drug's lag and delay together."""


class Dosing:
    """The recent doses of the three drugs. Each list has an entry for each of `NAMES`."""

    def __init__(self) -> None:
        self.idle_s = [math.inf] * len(NAMES)
        self.rates = [0.0] * len(NAMES)
        self.responses = [0.0] * len(NAMES)
        """The rate, as a typical patient's pressure would have followed it."""

    def take(self, step: Step) -> list[float]:
        """Note a step's doses, and return how far each drug's typical response moved."""
        moves = [0.0] * len(NAMES)
        for i, name in enumerate(NAMES):
            rate = step.rates.get(name, 0.0)
            if not (rate or step.boluses or self.idle_s[i] < math.inf):
                continue
            rate = self.rates[i] = float(min(rate, CEILINGS[name]))
            if rate and not step.duration_s:
                self.responses[i] = rate
            lag_s = TYPICAL_LAGS_S[name]
            moves[i] = (self.responses[i] - rate) * math.expm1(-step.duration_s / lag_s)
            self.idle_s[i] = 0.0 if rate else self.idle_s[i] + step.duration_s
            for drug, amount, age_s in step.boluses:
                if drug == name and amount:
                    moves[i] += 60 * min(amount, CEILINGS[name]) / lag_s * math.exp(-age_s / lag_s)
                    self.idle_s[i] = min(self.idle_s[i], age_s)
            self.responses[i] += moves[i]
        return moves

    def choose(self, followed: int) -> int:
        """The drug to follow. One is kept while it runs, and an infusion comes before a bolus."""
        if self.rates[followed]:
            return followed
        if any(self.rates):
            return max(range(len(NAMES)), key=self._typical_effect)
        latest = min(self.idle_s)
        if latest < WASHOUT_S <= self.idle_s[followed]:
            return self.idle_s.index(latest)
        return followed

    def others_acting(self, followed: int) -> bool:
        return self.idle_s[followed - 1] < WASHOUT_S or self.idle_s[followed - 2] < WASHOUT_S

    def _typical_effect(self, i: int) -> float:
        return self.rates[i] * DRUGS[NAMES[i]].sensitivity.mean


def pieces(step: Step, name: str) -> Iterator[tuple[int, Floats]]:
    """Cut a step where the drug's boluses fall: (seconds, signed ug in each of the first five)."""
    seconds = round(step.duration_s)
    starts = {0: np.zeros(STEP_S)}
    for drug, amount, age_s in step.boluses:
        if drug == name:
            at = min(max(int(seconds - age_s), 0), seconds - 1)
            pulses = starts.setdefault(at - at % STEP_S, np.zeros(STEP_S))
            pulses[at % STEP_S] += DRUGS[name].sign * min(amount, CEILINGS[name])
    order = sorted(starts)
    for start, end in zip(order, [*order[1:], seconds], strict=True):
        yield end - start, starts[start]
