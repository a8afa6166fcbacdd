"""The estimator's tuning. Saturations are fractions, and spreads of parameters are logarithmic."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Drift:
    """How far a quantity that is not being measured strays: a quick part and a slow one."""

    quick_sd: float
    quick_s: float
    slow_sd: float
    slow_s: float

    def variance(self, age_s: float) -> float:
        """Of its change since it was last known."""
        quick = self.quick_sd**2 * math.expm1(-age_s / self.quick_s)
        return -quick - self.slow_sd**2 * math.expm1(-age_s / self.slow_s)


@dataclass(frozen=True)
class Tuning:
    # From Rezaei et al. 2024, section III.C.
    chains: int = 100
    iterations: int = 12_000
    burn_in: int = 6_000
    bank_size: int = 30
    screened_draws: int = 1_000

    # All the rest are assumed.
    sharpness: float = 100.0
    """The paper's alpha1: the log likelihood lost per unit of distance from the measured pair."""
    proposal_sd: float = 0.2
    """In prior standard deviations."""

    spo2_sd: float = 0.01
    svo2_sd: float = 0.012
    model_sd: float = 0.008
    """Added to SvO2's spread for what no state describes."""
    least_gap: float = 0.2
    """The band widens as if artery and vein differed by at least this much."""
    oximeter_bias_sd: float = 0.015
    cardiac_output_sd: float = 0.05
    hemoglobin_sd: float = 0.03
    unknown_cardiac_output_sd: float = 0.25
    unknown_hemoglobin_sd: float = 0.18
    unknown_ventilation_sd: float = 0.25

    cardiac_output_drift: Drift = Drift(0.25, 600.0, 0.2, 4 * 3600.0)
    """Quick enough that a fall of 35 % within ten minutes is two standard deviations."""
    consumption_drift: Drift = Drift(0.07, 600.0, 0.22, 4 * 3600.0)
    hemoglobin_drift: Drift = Drift(0.03, 3600.0, 0.15, 24 * 3600.0)

    # Random walks of what SpO2 does reveal: the spread gained in ten minutes, and its limit.
    p50_walk: tuple[float, float] = (0.01, 0.08)
    ventilation_share_walk: tuple[float, float] = (0.05, 0.3)
    shunt_walk: tuple[float, float] = (0.2, 0.7)
    bias_walk: tuple[float, float] = (0.003, 0.015)

    independent_s: float = 60.0
    """Errors of the model last about this long, so a minute of SpO2 weighs as one reading."""
    memory_s: float = 1800.0
    """The bank's weights forget at this pace, so that no filter is lost for good."""
    series_s: float = 120.0
    """SvO2 readings closer than this are a catheter's: they are filtered, not each sampled for."""
    measured_s: float = 600.0
    least_measured_s: float = 60.0
    """Cardiac output counts as measured for three of its intervals, within these limits."""
    old_s: float = 2 * 3600.0
    saturated: float = 0.965
    """From here up, SpO2 reads 97 % or more."""
    hypoxaemic: float = 0.9
    """The SpO2 below which a population's `hypoxic_output_gain` acts."""
    arterial_gap: float = 0.04
    """A sample this close to SpO2 is more likely arterial than venous."""
    unexplained: float = 0.03
    lastingly_unexplained: float = 0.008
    """The misfits that are flagged: over about five readings, and over about forty."""


TUNING = Tuning()
