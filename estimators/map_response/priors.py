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


DRUGS = {
    # K spans the paper's 0.1 to 1, reading its mL/h as 60 ug/mL. The paper also describes a delay
    # that peaks at the first dose and then declines. The times are assumed.
    "phenylephrine": Drug(1.0, Normal(0.5, 0.35), 80.0, Normal(32.0, 15.0), Normal(20.0, 22.0)),
    # Centred on a rough fit to 31 anaesthetised adults, whose records are not public. The spreads
    # are assumed.
    "norepinephrine": Drug(1.0, Normal(4.5, 4.0), 90.0, Normal(37.0, 17.0), Normal(5.0, 15.0)),
    # Assumed: typically 0.2, with some patients ten times as sensitive.
    "nitroprusside": Drug(-1.0, Normal(0.3, 0.6), 55.0, Normal(40.0, 18.0), Normal(5.0, 15.0)),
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


WANDERS = (
    Wander(0.05, 0.015, 0.0, 0.0),
    Wander(0.10, 0.3, 1.0, 0.0),
    Wander(0.25, 0.8, 2.6, 0.0),
    Wander(0.25, 1.7, 5.5, 0.0),
    Wander(0.05, 5.0, 11.0, 0.0),
    Wander(0.05, 0.3, 0.0, 0.6),
    Wander(0.15, 0.6, 0.0, 1.6),
    Wander(0.10, 1.5, 0.0, 4.5),
)


@dataclass(frozen=True)
class Tuning:
    """All are assumed. A drift is the standard deviation of a random walk after one minute."""

    baseline: Normal = Normal(75.0, 22.0)
    log_lag_sd: float = 0.55
    line_noise_sd: float = 1.5
    cuff_noise_sd: float = 4.0
    """Where the two noise levels start. Each is then learnt."""
    least_line_noise_sd: float = 0.05
    least_cuff_noise_sd: float = 2.0
    sensitivity_drift: float = 0.015
    """As a fraction of the sensitivity."""
    log_lag_drift: float = 0.025
    delay_drift_s: float = 0.6
    effect_drift: float = 0.03
    settling_s: float = 2000.0
    """The time constant with which the delay settles, once the drug has been given."""
    swing_s: float = 400.0
    slope_s: float = 90.0
    """The time constants with which a swing and a trend of the baseline fade."""


TUNING = Tuning()
