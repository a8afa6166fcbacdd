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
from estimators.map_response.priors import STEP_S, TUNING, WANDERS

DELAY, LOG_LAG, SENSITIVITY, EFFECT, LEVEL, SWING, SLOPE, SETTLED_DELAY = range(8)
STATES = 8
NONLINEAR = 4
"""The effect's step depends on the first four states alone."""
PRESSURE = np.array([float(state in (EFFECT, LEVEL, SWING)) for state in range(STATES)])
LINEAR_STEPS = np.array([(SWING, SLOPE), (SLOPE, SLOPE), (DELAY, SETTLED_DELAY)])
"""Each state that moves linearly, and the state that drives it."""

MAX_DELAY_S = 150.0
TRANSIT_S = 160
"""A dose that is older has arrived, whatever the delay."""
HISTORY_S = 600
MIN_LOG_LAG, MAX_LOG_LAG = math.log(8.0), math.log(900.0)
SETTLING_S = TUNING.settling_s
FADING_S = np.array([(each.swing_s, each.slope_s) for each in WANDERS])
GROUP = 4
"""How many members share each hypothesis of how the baseline wanders."""
LINE, CUFF, WANDERING, ECHO = range(4)


class Bank(NamedTuple):
    """m filters, in equal groups: one group for each hypothesis of how the baseline wanders."""

    means: Floats
    """(STATES, m)"""
    roots: Floats
    """(STATES, STATES, m), lower triangular."""
    log_weights: Floats
    weights: Floats
    noise: Floats
    """(4, m), as learnt: the variance of a reading from a LINE and from a CUFF, the factor on the
    baseline's drifts (WANDERING), and the ECHO of past innovations that steers that factor."""
    given: Floats
    """The ug given in the last 0, 1, ... HISTORY_S seconds, negative if the drug lowers MAP."""
    drift: Floats
    """(STATES, m): the variance that a second adds. For SENSITIVITY it is relative, and for SWING
    and SLOPE it is the stationary variance instead."""
    prior: Floats
    """(2, STATES): each state's mean before any data, and the variance at which its walk stops."""


@kernel
def given_within(given: Floats, seconds: float) -> float:
    """The dose of the last so many seconds. Before the history, its oldest rate holds."""
    whole = int(seconds) if 0.0 <= seconds < HISTORY_S - 1 else HISTORY_S - 1
    return float(given[whole] + (seconds - whole) * (given[whole + 1] - given[whole]))


@kernel
def wander(group: int, seconds: float) -> tuple[float, float, float, float]:
    """How a group's swing w and slope v cross some seconds.

    Returns what is kept of w and of v, what v adds to w, and the variance that the changes of v add
    to w, for each unit of v's stationary variance.
    """
    swing_s, slope_s = FADING_S[group, 0], FADING_S[group, 1]
    swing, slope = math.exp(-seconds / swing_s), math.exp(-seconds / slope_s)
    gap = 1.0 / slope_s - 1.0 / swing_s
    spread = (
        0.5 * swing_s * (1.0 - swing * swing)
        + 0.5 * slope_s * (1.0 - slope * slope)
        - 2.0 * (1.0 - swing * slope) / (1.0 / slope_s + 1.0 / swing_s)
    )
    return swing, slope, (swing - slope) / gap, max(spread, 0.0) * 2.0 / (slope_s * gap * gap)


@kernel
def _drift(bank: Bank, seconds: float, settling: bool, noise: Floats, factors: Floats) -> None:
    """The variance that each state gains, and the `factors` (6, m) of the three linear steps.

    A walk halts once its state is as uncertain as it was before any data.
    """
    means, roots, drift, prior = bank.means, bank.roots, bank.drift, bank.prior
    scales = bank.noise[WANDERING]
    m = noise.shape[1]
    for i in range(STATES):
        for k in range(m):
            noise[i, k] = prior[1, i]
        for j in range(i + 1):
            for k in range(m):
                noise[i, k] -= roots[i, j, k] * roots[i, j, k]
    extra = math.exp(-seconds / SETTLING_S) if settling else 1.0
    swing = slope = push = spread = 0.0
    for k in range(m):
        if k % GROUP == 0:
            swing, slope, push, spread = wander(k // GROUP, seconds)
        factors[0, k], factors[1, k], factors[2, k], factors[3, k] = swing, push, slope, 0.0
        factors[4, k], factors[5, k] = extra, 1.0 - extra
        # K drifts in proportion to its size, but one near zero must be able to recover.
        size = max(means[SENSITIVITY, k], 0.2 * prior[0, SENSITIVITY])
        for i in range(STATES):
            factor = size * size if i == SENSITIVITY else scales[k] if i == LEVEL else 1.0
            noise[i, k] = max(min(noise[i, k], factor * drift[i, k] * seconds), 0.0)
        jagged = drift[SWING, k] * (1.0 - swing * swing)
        noise[SWING, k] = scales[k] * (jagged + drift[SLOPE, k] * spread)
        noise[SLOPE, k] = scales[k] * drift[SLOPE, k] * (1.0 - slope * slope)


@kernel
def _respond(
    points: Floats, given: Floats, start_s: float, end_s: float, at_rest: float, effects: Floats
) -> None:
    """Each point's effect x, carried from `start_s` to `end_s` ago, exactly for a steady rate:

    x = a x + (1 - a) K u        a = exp(-span / T)
    """
    span, last = max(start_s - end_s, 1e-6), points.shape[1] - 1
    for k in range(points.shape[2]):
        delay = log_lag = rate = kept = math.nan
        moving = True
        # The last point has the mean's delay and lag, and most others share them.
        for p in range(last, -1, -1):
            if points[DELAY, p, k] != delay:
                delay = points[DELAY, p, k]
                near = min(max(delay, 0.0), MAX_DELAY_S) + end_s
                rate = 60.0 * (given_within(given, near + span) - given_within(given, near)) / span
            target = points[SENSITIVITY, p, k] * rate
            if moving and points[LOG_LAG, p, k] != log_lag:
                log_lag = points[LOG_LAG, p, k]
                kept = math.exp(-span * math.exp(-log_lag))
            if p == last:
                # Or the filter would read a lag into the errors of its own estimates.
                effect = 0.5 * (points[EFFECT, p, k] + points[EFFECT, p - 1, k])
                moving = abs(effect - target) > at_rest
            effects[p, k] = target + kept * (points[EFFECT, p, k] - target)


@kernel
def advance(
    bank: Bank,
    seconds: int,
    rate: float,
    pulses: Floats,
    ages_s: tuple[float, float],
    settling: bool,
    radius: float,
    at_rest: float,
) -> None:
    """Predict across some seconds of a steady rate (ug/min), at a cost that grows as their log.

    `pulses` is the ug of boluses in each of the first STEP_S seconds. The state is kept at the time
    of its readings, which is `ages_s` (before, after) behind the end of the step. An effect within
    `at_rest` mmHg of its target is taken to say nothing of the lag.
    """
    means, roots, given = bank.means, bank.roots, bank.given
    m = means.shape[1]
    points, effects = np.empty((NONLINEAR, 2 * NONLINEAR, m)), np.empty((2 * NONLINEAR, m))
    noise, factors = np.empty((STATES, m)), np.empty((6, m))
    done = 0
    while done < seconds:
        # Long strides begin once all that is on its way is the steady rate. They shorten again at
        # the end, so that the effect catches up with the uncertainty that K has gained.
        left = seconds - done
        stride = min(max(min(done - TRANSIT_S, left) // 2, STEP_S), left)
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

        _drift(bank, float(stride), settling, noise, factors)
        cubature.draw(means, roots, radius, points)
        _respond(points, given, ages_s[0] + stride, end_s, at_rest, effects)
        cubature.replace(means, roots, EFFECT, effects, radius, noise)
        for i in range(3):
            state, other = LINEAR_STEPS[i, 0], LINEAR_STEPS[i, 1]
            cubature.blend(means, roots, state, factors[2 * i], other, factors[2 * i + 1])
        cubature.add_noise(roots, noise)
