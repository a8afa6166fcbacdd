"""The model of the pressure, and the bank's step through time.

    T dx/dt + x = K u(t - delay)        MAP = x + level + swing

K and log T walk at random. The delay relaxes to a settled value of its own. The baseline is a level
that walks and a swing that fades, which a smooth trend may drive.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.compiled import kernel
from estimators.filters import cubature
from estimators.interface import Floats
from estimators.map_response.priors import STEP_S, TUNING

DELAY, LOG_LAG, SENSITIVITY, EFFECT, LEVEL, SWING, SLOPE, SETTLED_DELAY = range(8)
STATES = 8
NONLINEAR = 4
"""The effect's step depends on the first four states alone."""
PRESSURE = np.array([float(state in (EFFECT, LEVEL, SWING)) for state in range(STATES)])

MAX_DELAY_S = 150.0
HISTORY_S = 160
MIN_LOG_LAG, MAX_LOG_LAG = math.log(8.0), math.log(900.0)
SETTLING_S, SWING_S, SLOPE_S = TUNING.settling_s, TUNING.swing_s, TUNING.slope_s


class Bank(NamedTuple):
    """m filters, in equal groups: one group for each hypothesis of how the baseline wanders."""

    means: Floats
    """(STATES, m)"""
    roots: Floats
    """(STATES, STATES, m), lower triangular."""
    log_weights: Floats
    weights: Floats
    noise: Floats
    """(2, m): the variance of a reading from an arterial line, and from a cuff."""
    given: Floats
    """The ug given in the last 0, 1, ... HISTORY_S seconds, negative if the drug lowers MAP."""
    drift: Floats
    """(STATES, m): the variance that a second adds. For SENSITIVITY it is relative, and for SWING
    and SLOPE it is the stationary variance instead."""
    prior: Floats
    """(2, STATES): each state's mean before any data, and the variance at which its walk stops."""


@kernel
def given_within(given: Floats, seconds: float) -> float:
    """The dose of the last so many seconds. Before the history, its oldest rate is taken to hold."""
    whole = int(seconds) if 0.0 <= seconds < HISTORY_S - 1 else HISTORY_S - 1
    return float(given[whole] + (seconds - whole) * (given[whole + 1] - given[whole]))


@kernel
def wander(seconds: float) -> tuple[float, float, float, float]:
    """How the baseline's swing w and slope v cross some seconds.

    Returns what is kept of w and of v, what v adds to w, and the variance that the changes of v add
    to w, for each unit of v's stationary variance.
    """
    swing, slope = math.exp(-seconds / SWING_S), math.exp(-seconds / SLOPE_S)
    gap = 1.0 / SLOPE_S - 1.0 / SWING_S
    spread = (
        0.5 * SWING_S * (1.0 - swing * swing)
        + 0.5 * SLOPE_S * (1.0 - slope * slope)
        - 2.0 * (1.0 - swing * slope) / (1.0 / SLOPE_S + 1.0 / SWING_S)
    )
    return swing, slope, (swing - slope) / gap, max(spread, 0.0) * 2.0 / (SLOPE_S * gap * gap)


@kernel
def sensitivity_drift(bank: Bank, k: int) -> float:
    """The variance that a second adds to member k's K. One near zero must be able to recover."""
    size = max(bank.means[SENSITIVITY, k], 0.2 * bank.prior[0, SENSITIVITY])
    return float(bank.drift[SENSITIVITY, k] * size * size)


@kernel
def _process_noise(bank: Bank, seconds: float, noise: Floats) -> None:
    """The variance that each state gains. A walk slows to a halt as the data are forgotten."""
    roots, drift = bank.roots, bank.drift
    m = noise.shape[1]
    for i in range(STATES):
        for k in range(m):
            noise[i, k] = bank.prior[1, i]
        for j in range(i + 1):
            for k in range(m):
                noise[i, k] -= roots[i, j, k] * roots[i, j, k]
        for k in range(m):
            noise[i, k] = max(noise[i, k], 0.0)
    swing, slope, _, spread = wander(seconds)
    for k in range(m):
        for i in (DELAY, LOG_LAG, EFFECT, LEVEL, SETTLED_DELAY):
            noise[i, k] = min(noise[i, k], drift[i, k] * seconds)
        noise[SENSITIVITY, k] = min(noise[SENSITIVITY, k], sensitivity_drift(bank, k) * seconds)
        noise[SWING, k] = drift[SWING, k] * (1.0 - swing * swing) + drift[SLOPE, k] * spread
        noise[SLOPE, k] = drift[SLOPE, k] * (1.0 - slope * slope)


@kernel
def _respond(
    points: Floats, given: Floats, start_s: float, end_s: float, known_s: float, effects: Floats
) -> None:
    """Each point's effect x, carried from `start_s` to `end_s` ago, exactly for a steady rate:

        x = a x + (1 - a) K u        a = exp(-span / T)

    Doses are known for the last `known_s`. Until they arrive, x is taken to be at rest.
    """
    for k in range(points.shape[2]):
        log_lag = span = kept = rate = delay = math.nan
        for p in range(points.shape[1]):
            # Most points share their delay and lag with the one before.
            if points[DELAY, p, k] != delay or points[LOG_LAG, p, k] != log_lag:
                delay, log_lag = points[DELAY, p, k], points[LOG_LAG, p, k]
                back = min(max(delay, 0.0), MAX_DELAY_S)
                near, far = back + end_s, min(back + start_s, known_s)
                span = max(far - near, 1e-9)
                rate = 60.0 * (given_within(given, near + span) - given_within(given, near)) / span
                kept = math.exp(-span * math.exp(-log_lag))
            target = points[SENSITIVITY, p, k] * rate
            effects[p, k] = target + kept * (points[EFFECT, p, k] - target)


@kernel
def advance(
    bank: Bank,
    seconds: int,
    rate: float,
    pulses: Floats,
    ages_s: tuple[float, float],
    known_s: float,
    settling: bool,
    radius: float,
) -> None:
    """Predict across some seconds of a steady rate (ug/min), at a cost that grows as their log.

    `pulses` is the ug of boluses in each of the first STEP_S seconds. The state is kept at the time
    of its readings, which is `ages_s` (before, after) behind the end of the step. Doses are known
    for `known_s` before the start.
    """
    means, roots, given = bank.means, bank.roots, bank.given
    m = means.shape[1]
    points, effects = np.empty((NONLINEAR, 2 * NONLINEAR, m)), np.empty((2 * NONLINEAR, m))
    noise = np.empty((STATES, m))
    done = 0
    while done < seconds:
        # Long strides begin once all that is on its way is the steady rate. They shorten again at
        # the end, so that the effect catches up with the uncertainty that K has gained.
        left = seconds - done
        stride = min(max(min(done - HISTORY_S, left) // 2, STEP_S), left)
        fresh = 0.0
        if done == 0:
            for i in range(STEP_S):
                fresh += pulses[i]
        for i in range(HISTORY_S, 0, -1):
            if i >= stride:
                given[i] = given[i - stride] + fresh + rate * stride / 60.0
            else:
                if done == 0:
                    fresh -= pulses[stride - 1 - i]
                given[i] = fresh + rate * i / 60.0
        done += stride
        end_s = ages_s[1] if done == seconds else ages_s[0]

        _process_noise(bank, float(stride), noise)
        cubature.draw(means, roots, radius, points)
        _respond(points, given, ages_s[0] + stride, end_s, known_s + done, effects)
        cubature.replace(means, roots, EFFECT, effects, radius, noise)
        swing, slope, push, _ = wander(float(stride))
        extra = math.exp(-stride / SETTLING_S) if settling else 1.0
        for state, keep, other, take in (
            (SWING, swing, SLOPE, push),
            (SLOPE, slope, SLOPE, 0.0),
            (DELAY, extra, SETTLED_DELAY, 1.0 - extra),
        ):
            cubature.blend(means, roots, state, keep, other, take)
        cubature.add_noise(roots, noise)
