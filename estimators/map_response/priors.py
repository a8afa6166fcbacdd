"""What is believed before the first reading: of each drug, and of how a patient changes."""

from dataclasses import dataclass
from typing import NamedTuple

STEP_S = 5


class Normal(NamedTuple):
    mean: float
    sd: float


@dataclass(frozen=True)
class Drug:
    """A drug's response, T dx/dt + x = sign K u(t - delay), across adults."""

    sign: float
    sensitivity: Normal
    """K, in mmHg per ug/min. It is cut off at zero."""
    lag_s: float
    """The median of T."""
    settled_delay_s: Normal
    extra_delay_s: Normal
    """What the delay has on top of its settled value at the first dose."""
    baseline: Normal
    """The pressure without the drug, in a patient who is found to be on it (assumed)."""


DRUGS = {
    # K spans the paper's 0.1 to 1, reading its mL/h as 60 ug/mL. The paper also describes a delay
    # that peaks at the first dose and then declines. The times are assumed.
    "phenylephrine": Drug(
        sign=1.0,
        sensitivity=Normal(0.5, 0.35),
        lag_s=80.0,
        settled_delay_s=Normal(35.0, 21.0),
        extra_delay_s=Normal(18.0, 21.0),
        baseline=Normal(58.0, 20.0),
    ),
    # Centred on a rough fit to 31 anaesthetised adults, whose records are not public. The spreads
    # are assumed.
    "norepinephrine": Drug(
        sign=1.0,
        sensitivity=Normal(4.5, 4.0),
        lag_s=90.0,
        settled_delay_s=Normal(37.0, 20.0),
        extra_delay_s=Normal(5.0, 15.0),
        baseline=Normal(52.0, 18.0),
    ),
    # Assumed: typically 0.2, with some patients ten times as sensitive.
    "nitroprusside": Drug(
        sign=-1.0,
        sensitivity=Normal(0.3, 0.6),
        lag_s=55.0,
        settled_delay_s=Normal(40.0, 20.0),
        extra_delay_s=Normal(5.0, 15.0),
        baseline=Normal(120.0, 25.0),
    ),
}


@dataclass(frozen=True)
class Wander:
    """One hypothesis of how the baseline moves, as standard deviations in mmHg. All are assumed."""

    weight: float
    level: float
    """Of the lasting change over two minutes."""
    swing: float
    """Of a jagged excursion from that level, which fades."""
    slope: float
    """Of a smooth trend, per minute."""
    swing_s: float = 400.0
    slope_s: float = 90.0
    """The time constants with which the two fade. They must differ."""
    leeway: float = 3.0
    """The factor by which the three sizes may together be learnt to be larger or smaller."""


WANDERS = (
    Wander(0.05, 0.015, 0.0, 0.0, leeway=1.0),  # Still, as the paper assumes.
    Wander(0.10, 0.25, 0.7, 0.0),
    Wander(0.30, 0.8, 3.3, 0.0),
    Wander(0.15, 0.8, 3.0, 0.0, swing_s=110.0),
    Wander(0.15, 2.0, 0.7, 0.0),
    Wander(0.10, 0.3, 0.0, 1.6, swing_s=1500.0, slope_s=30.0),
    Wander(0.10, 0.8, 0.0, 3.0, swing_s=90.0, slope_s=60.0),
    Wander(0.05, 5.0, 10.0, 0.0, leeway=1.0),  # Unstable, and ready for a sudden change.
)


@dataclass(frozen=True)
class Tuning:
    """All are assumed. A drift is the standard deviation of a random walk after one minute."""

    baseline: float = 80.0
    baseline_sd: float = 35.0
    log_lag_sd: float = 0.55
    line_noise_sd: float = 1.5
    cuff_noise_sd: float = 4.0
    """Where the two noise levels start. Each is then learnt."""
    least_line_noise_sd: float = 0.05
    least_cuff_noise_sd: float = 2.0
    sensitivity_drift: float = 0.015
    """As a fraction of the sensitivity."""
    log_lag_drift: float = 0.035
    delay_drift_s: float = 0.7
    effect_drift: float = 0.03
    at_rest: float = 0.5
    """An effect that is this near its target, in mmHg, says nothing of the lag."""
    settling_s: float = 2000.0
    """The time constant with which the delay settles, once the drug has been given."""


TUNING = Tuning()
