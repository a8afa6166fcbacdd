"""What is believed before the first reading: each drug's population, and how the model fits."""

import math
from dataclasses import dataclass

import numpy as np

from estimators.interface import Floats
from estimators.population.prior import Population

DRUGS = ("atracurium", "rocuronium")
SIGNALS = ("twitch", "tof_ratio")
"""In the order of the drugs whose populations describe them."""


@dataclass(frozen=True)
class Tuning:
    """All assumed, but for `noise_sd`, which is the paper's."""

    noise_sd: float = 3.0
    """Of a reading, in points, until a run of close readings shows otherwise."""
    unusual_share: float = 0.02
    unusual_spread: float = 4.0
    """That share of patients comes from a population this many times as wide."""
    fit_shares: tuple[tuple[float, float, float], ...] = ((0.85, 0.1, 0.05), (0.1, 0.1, 0.8))
    """For each drug, how likely the model is to be exact, to drift, or to be rough."""
    outlier_shares: tuple[float, float, float] = (0.001, 0.001, 0.03)
    """For each of those, the share of readings that are unrelated to the block."""
    least_c50_spread: float = 0.4
    """The SD of log C50 within which it wanders, where the population holds it fixed."""
    switch_share: float = 1e-5
    switch_share_surprised: float = 0.05
    """The chance that the quality of the fit changes at a reading, and at an unexplained one."""
    flag_hold_s: float = 300.0
    unknown_dose_hold_s: float = 3 * 3600.0
    signal_silence_s: float = 900.0
    """After this long without the signal that is followed, the other one is taken up."""


TUNING = Tuning()


@dataclass(frozen=True)
class DrugPrior:
    """A normal prior over the logarithms of (alpha, gamma, C50)."""

    mean: Floats
    covariance: Floats
    low: Floats
    high: Floats
    """The bounds of log alpha and log gamma."""
    drift: float
    """How far log C50 wanders in a minute, as an SD, when it does."""
    wobble: float
    """The scatter of a rough patient's readings about the model, as an SD of their logit."""

    @classmethod
    def of(cls, population: Population, drug: str) -> "DrugPrior":
        names = list(population.parameters)
        index = [names.index(name) for name in parameter_names(population, drug)]
        free = len(index)
        mean, covariance = np.zeros(3), np.zeros((3, 3))
        mean[:free] = population.column("mean")[index]
        covariance[:free, :free] = population.covariance()[np.ix_(index, index)]
        if free == 2:
            mean[2] = math.log(population.constants[f"{drug}_c50"])
        return cls(
            mean,
            covariance,
            population.column("low")[index[:2]],
            population.column("high")[index[:2]],
            population.constants["c50_drift"],
            population.constants["logit_scatter"],
        )

    def effect_site_for(self, response: float) -> float:
        """What gives the median patient this response, taken as 1 to 99 %."""
        _, gamma, c50 = np.exp(self.mean).tolist()
        return float(c50 * (100.0 / min(max(response, 1.0), 99.0) - 1.0) ** (1.0 / gamma))


def parameter_names(population: Population, drug: str) -> tuple[str, ...]:
    """A drug's alpha, its gamma and, unless that is a constant, its C50."""
    names = (f"{drug}_{name}" for name in ("alpha", "gamma", "c50"))
    return tuple(name for name in names if name in population.parameters)
