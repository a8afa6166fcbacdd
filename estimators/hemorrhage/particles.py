"""Drawing particles, moving them through time, and reading the reported values off them.

A particle is a body of `model`, with the further rows below. In bedside mode its resting
pressure, haematocrit and cardiac output are not draws but the means of Kalman filters (see
`readings`), and the further rows hold their variances. In paper mode those rows stay zero.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.compiled import kernel
from estimators.filters.particle import Cloud
from estimators.filters.randomness import Stream, normal, uniform
from estimators.hemorrhage import model
from estimators.hemorrhage.model import BLEEDING, H0, PA0, PARAMETERS, Q0, V0
from estimators.hemorrhage.tuning import (
    BLEEDING_ABOVE,
    BOLUS_RATE,
    FASTEST_BLEED,
    PLAIN_WALK,
    Baselines,
    Jumps,
)
from estimators.interface import Floats

ROWS = model.ROWS + 7
WANDER, WANDER_SD, VAR_WANDER, COV_WANDER_PA0, VAR_PA0, VAR_H0, VAR_Q0 = range(model.ROWS, ROWS)

VALUES = ("map", "bleeding_rate", "hematocrit", "cardiac_output", "blood_volume", "atypicality")
RATE_BIN, RATE_BINS = 0.01, 16


class Prior(NamedTuple):
    """A population, and how it is drawn from."""

    mean: Floats
    root: Floats
    """The lower Cholesky factor of the covariance."""
    low: Floats
    high: Floats
    plain: bool
    """Uniform within the bounds, as in the plain filter."""
    bedside: bool
    wander_sd: float
    wander_spread: float


@kernel
def populate(cloud: Cloud, prior: Prior, jumps: Jumps, random: Stream) -> None:
    """Draw the parameters and bleeding rate of every particle."""
    for i in range(cloud.shape[1]):
        _draw_parameters(cloud, i, prior, random)
        if uniform(random) <= jumps.initial_chance:
            cloud[BLEEDING, i] = _draw_bleeding(jumps, random)


@kernel
def _draw_bleeding(jumps: Jumps, random: Stream) -> float:
    excess = jumps.scale / jumps.shape * (math.pow(uniform(random), -jumps.shape) - 1.0)
    return min(jumps.least + excess, FASTEST_BLEED)


@kernel
def _is_drawn(row: int, bedside: bool) -> bool:
    return not bedside or (row != PA0 and row != H0 and row != Q0)


@kernel
def _draw_parameters(cloud: Cloud, i: int, prior: Prior, random: Stream) -> None:
    """Draw again while outside the bounds. For a population that mostly is, clip in the end."""
    z = np.empty(PARAMETERS)
    for _ in range(20):
        inside = True
        for row in range(PARAMETERS):
            low, high = prior.low[row], prior.high[row]
            if prior.plain:
                value = low + (high - low) * uniform(random)
            else:
                z[row] = normal(random)
                value = prior.mean[row]
                for column in range(row + 1):
                    value += prior.root[row, column] * z[column]
            if _is_drawn(row, prior.bedside):
                inside = inside and low <= value <= high
                cloud[row, i] = min(max(value, low), high)
        if inside:
            break
    cloud[WANDER_SD, i] = prior.wander_sd * math.exp(prior.wander_spread * abs(normal(random)))


@kernel
def _keep_contents(cloud: Cloud, i: int, v0: float, h0: float) -> None:
    """After a change from `v0` and `h0`, hold the volumes themselves fixed, as the paper does."""
    gained = v0 - cloud[V0, i]
    cloud[model.ARTERIAL, i] += model.ARTERIAL_SHARE * gained
    cloud[model.VENOUS, i] += (1.0 - model.ARTERIAL_SHARE) * gained
    cloud[model.RED_CELLS, i] *= v0 * h0 / (cloud[V0, i] * cloud[H0, i])


@kernel
def walk(cloud: Cloud, prior: Prior, random: Stream) -> None:
    """The plain filter's way to keep its parameters diverse: a small random step in each."""
    for i in range(cloud.shape[1]):
        v0, h0 = cloud[V0, i], cloud[H0, i]
        for row in range(PARAMETERS):
            if _is_drawn(row, prior.bedside):
                low, high = prior.low[row], prior.high[row]
                moved = cloud[row, i] + PLAIN_WALK * (high - low) * normal(random)
                cloud[row, i] = min(max(moved, low), high)
        if not prior.bedside:
            _keep_contents(cloud, i, v0, h0)


@kernel
def advance(
    cloud: Cloud,
    minutes: float,
    fluid: float,
    bolus: float,
    prior: Prior,
    jumps: Jumps,
    random: Stream,
) -> float:
    """Jump and circulate, a minute at a time. Returns the litres of `bolus` still to run in."""
    rounds = max(int(minutes + 0.999), 1)
    h = minutes / rounds
    start = 1.0 - math.exp(-h * jumps.start_rate)
    change = 1.0 - math.exp(-h * jumps.change_rate)
    redraw = 0.0 if prior.plain else 1.0 - math.exp(-h * jumps.redraw_rate)
    for _ in range(rounds):
        for i in range(cloud.shape[1]):
            # Both events are rare, so the two ends of one draw decide them.
            chance = uniform(random)
            bleeds = cloud[BLEEDING, i] > 0.0
            if chance <= (change if bleeds else start):
                stops = bleeds and uniform(random) <= jumps.stop_chance
                cloud[BLEEDING, i] = 0.0 if stops else _draw_bleeding(jumps, random)
            elif chance > 1.0 - redraw:
                v0, h0 = cloud[V0, i], cloud[H0, i]
                _draw_parameters(cloud, i, prior, random)
                if not prior.bedside:
                    _keep_contents(cloud, i, v0, h0)
        run_in = min(bolus, h * BOLUS_RATE)
        bolus -= run_in
        model.circulate(cloud, fluid + run_in / h, h, jumps.recovery_rate)
    return bolus


@kernel
def age(cloud: Cloud, minutes: float, baselines: Baselines, widest: Floats) -> None:
    """The Kalman filters' prediction. The variances of Pa0, H0 and Q0 level off at `widest`."""
    kept = math.exp(-minutes / baselines.wander_lag)
    pressure = 1.0 - math.exp(-minutes * baselines.pressure_walk / widest[0])
    hematocrit = 1.0 - math.exp(-minutes * baselines.hematocrit_walk / widest[1])
    output = 1.0 - math.exp(-minutes * baselines.output_walk / widest[2])
    for i in range(cloud.shape[1]):
        cloud[WANDER, i] *= kept
        cloud[COV_WANDER_PA0, i] *= kept
        cloud[VAR_WANDER, i] += (1.0 - kept**2) * (cloud[WANDER_SD, i] ** 2 - cloud[VAR_WANDER, i])
        cloud[VAR_PA0, i] += pressure * max(widest[0] - cloud[VAR_PA0, i], 0.0)
        cloud[VAR_H0, i] += hematocrit * max(widest[1] - cloud[VAR_H0, i], 0.0)
        cloud[VAR_Q0, i] += output * max(widest[2] - cloud[VAR_Q0, i], 0.0)


@kernel
def give_back(cloud: Cloud, cells_left: float, share: float) -> None:
    """Undo this share of what each particle has bled beyond `cells_left` of its red cells."""
    for i in range(cloud.shape[1]):
        cells = share * (cells_left - cloud[model.RED_CELLS, i])
        cloud[model.RED_CELLS, i] += cells
        cloud[model.SHIFT, i] += cells * cloud[V0, i] / (1.0 + cloud[model.AH, i])


@kernel
def pressure_variance(cloud: Cloud, i: int) -> float:
    """Of baseline plus wander."""
    both = cloud[VAR_PA0, i] + 2.0 * cloud[COV_WANDER_PA0, i] + cloud[VAR_WANDER, i]
    return float(max(both, 0.0))


@kernel
def values(cloud: Cloud, scatter: Floats, noise_sd: float, out: Floats) -> None:
    """Fill the first five rows of `out` with `VALUES`, in their reported units.

    `scatter` (3, n) holds fixed normal deviates, which turn the Kalman filters' means and
    variances into draws. `noise_sd` is added to the pressure.
    """
    for i in range(cloud.shape[1]):
        spread = math.sqrt(pressure_variance(cloud, i) + noise_sd**2) * scatter[0, i]
        out[0, i] = min(max(model.pressure(cloud, i) + cloud[WANDER, i] + spread, 0.0), 300.0)
        out[1, i] = 1000.0 * cloud[BLEEDING, i]
        h0 = cloud[H0, i] + math.sqrt(cloud[VAR_H0, i]) * scatter[1, i]
        out[2, i] = min(max(100.0 * h0 * model.dilution(cloud, i), 1.0), 90.0)
        spread = math.sqrt(cloud[VAR_Q0, i]) * scatter[2, i]
        out[3, i] = min(max(model.cardiac_output(cloud, i) + spread, 0.0), 40.0)
        out[4, i] = model.volume(cloud, i)


@kernel
def bleeding(cloud: Cloud, weights: Floats) -> tuple[float, Floats]:
    """`p_bleeding`, and a histogram of the rate whose last bin holds all that is faster."""
    masses = np.empty(RATE_BINS)
    for b in range(RATE_BINS):
        masses[b] = 0.0
    chance = 0.0
    for i in range(weights.size):
        chance += weights[i] if cloud[BLEEDING, i] > BLEEDING_ABOVE else 0.0
        masses[min(int(cloud[BLEEDING, i] / RATE_BIN + 0.5), RATE_BINS - 1)] += weights[i]
    return min(chance, 1.0), masses


@kernel
def atypicality(cloud: Cloud, scatter: Floats, mean: Floats, whiten: Floats, out: Floats) -> None:
    """The share of the population that is nearer its mean than each particle is.

    That is the chi-square CDF, with 14 degrees of freedom, of |whiten (parameters - mean)|^2.
    """
    count = cloud.shape[1]
    z = np.empty(count)
    for i in range(count):
        out[i] = 0.0
    for row in range(PARAMETERS):
        for i in range(count):
            z[i] = 0.0
        for column in range(row + 1):
            factor, centre = whiten[row, column], mean[column]
            if factor != 0.0:
                for i in range(count):
                    z[i] += factor * (cloud[column, i] - centre)
        if not _is_drawn(row, True):
            which = 0 if row == PA0 else 1 if row == H0 else 2
            for i in range(count):
                z[i] += whiten[row, row] * math.sqrt(cloud[VAR_PA0 + which, i]) * scatter[which, i]
        for i in range(count):
            out[i] += 0.5 * z[i] * z[i]
    for i in range(count):
        x = min(out[i], 40.0)
        series = 1 + x * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6)))))
        # exp(x) by its series at x / 64 and six squarings: unlike the library's, this vectorises.
        y = x / 64
        grown = 1 + y * (1 + y / 2 * (1 + y / 3 * (1 + y / 4 * (1 + y / 5))))
        for _ in range(6):
            grown *= grown
        out[i] = max(1.0 - series / grown, 0.0)
