"""The filter's settings. The paper gives none, so all are assumed.

They are named tuples so that kernels can take them. Units are litres, minutes and mmHg.
"""

from typing import NamedTuple


class Jumps(NamedTuple):
    """How a particle's bleeding rate and parameters change. Rates of events are per minute."""

    start_rate: float
    """Of drawing a bleeding rate while there is no bleeding."""
    change_rate: float
    """Of drawing another while there is."""
    stop_chance: float
    """That such a change is to no bleeding at all."""
    initial_chance: float
    """Of bleeding when monitoring begins."""
    least: float
    scale: float
    shape: float
    """A drawn rate is generalised Pareto, with this location, scale and shape."""
    redraw_rate: float
    """Of drawing the parameters afresh from the population."""
    recovery_rate: float
    """At which the volume returns to rest. It stands in for the kidneys, which the model lacks."""


PAPER = Jumps(0.1, 0.1, 0.0, 1.0, 0.0, 0.01, 0.5, 0.005, 0.0)
# A Pareto distribution of shape -1 is uniform: here, from 0 to 100 mL/min.
PAPER_PLAIN = PAPER._replace(scale=0.1, shape=-1.0)
BEDSIDE = Jumps(0.006, 0.03, 0.6, 0.03, 0.025, 0.03, 0.2, 0.01, 1 / 1440)
"""Chosen on simulated adults. The start rate sets the alarm's sensitivity: it is no incidence."""

FASTEST_BLEED = 0.3
BLEEDING_ABOVE = 0.01
"""`p_bleeding` is the probability of a rate above this."""
PLAIN_WALK = 0.01
"""The plain filter's random walk at each reading, as a share of each parameter's range."""

PAPER_NOISE_SD = (5.0, 0.01, 0.2)
"""Of pressure, haematocrit and cardiac output."""
CUFF_NOISE_SD = 5.0
"""What a cuff adds."""


class Baselines(NamedTuple):
    """How pressure, haematocrit and cardiac output vary in bedside mode with no bleeding."""

    pressure_noise_sd: float = 3.2
    hematocrit_noise_sd: float = 0.012
    output_noise_sd: float = 0.4
    pressure_walk: float = 2.0**2 / 60
    hematocrit_walk: float = 0.007**2 / 60
    output_walk: float = 0.4**2 / 60
    """The variance that each baseline gains in a minute."""
    admission_sd: float = 30.0
    """Of the baseline pressure: far wider than a healthy population's, as patients' are."""
    wander_lag: float = 15.0
    wander_sd: float = 4.0
    wander_spread: float = 0.4
    """Pressure wanders about its baseline. Its SD, wander_sd exp(spread |z|), is learned."""
    surprise: float = 4.0
    """A reading more SDs than this from the prediction is more than the model can explain."""


BASELINES = Baselines()

PARTICLES = 2000
FORECAST_PARTICLES = 500
LEARNING_S = 600.0
UNEXPLAINED_S = 600.0
"""How long an input that the model cannot explain keeps its flag raised."""
LONGEST_SILENCE_S = 7200.0
"""With no pressure for longer, the circulation is held still, or in time every particle would bleed
to death. The baselines go on widening."""
LONGEST_PLANNED_STEP_S = 86_400.0
CONVINCED = 0.7
"""Blood lost counts for good once `p_bleeding` has been above this."""
DOUBT_LAG_S = 7200.0
"""Other losses are taken back with this lag, so that days of doubt do not add up to anaemia."""
MARROW_LAG_S = 7 * 86_400.0
BOLUS_RATE = 0.2
"""A fluid bolus is charted at once, but runs in at about this rate."""
FASTEST_FLUID = 1.5
LARGEST_BOLUS = 5.0
