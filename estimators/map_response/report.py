"""The bank in a few numbers: each value's distribution, and the pressure two minutes from now."""

import math

import numpy as np

from estimators.compiled import kernel
from estimators.filters.bank import moments, quantile, summarise
from estimators.interface import Floats
from estimators.map_response.model import (
    DELAY,
    EFFECT,
    GROUP,
    LEVEL,
    LOG_LAG,
    MAX_DELAY_S,
    SENSITIVITY,
    SLOPE,
    STATES,
    SWING,
    WANDERING,
    Bank,
    given_within,
    wander,
)
from estimators.map_response.priors import STEP_S

ROWS = ("map", "baseline_map", "sensitivity", "lag", "delay", "map_in_2min")
MAP, BASELINE, GAIN, LAG, WAIT, AHEAD = range(len(ROWS))
HORIZON_S = 120
DELAY_BIN_S = 10.0
MAX_PRESSURE = 300.0
SLIGHT = 1e-3
"""A member with less weight is left out of the report."""
_NORMAL = np.array([0.5 * math.erfc((5.0 - i / 50.0) / math.sqrt(2.0)) for i in range(502)])


@kernel
def _course(given: Floats, delay_s: float, lag_s: float, held: float) -> tuple[float, float]:
    """(a, g) such that the effect at the horizon is a x + g K, if the rate `held` follows."""
    near = max(delay_s - HORIZON_S, 0.0)
    kept = math.exp(-max(HORIZON_S - delay_s, 0.0) / lag_s)
    gained = (1.0 - kept) * held
    if delay_s > near:
        strides = math.ceil((delay_s - near) / STEP_S)
        span = (delay_s - near) / strides
        decay = math.exp(-span / lag_s)
        before = given_within(given, near)
        for i in range(strides):
            dose = given_within(given, near + (i + 1) * span)
            gained += kept * (1.0 - decay) * 60.0 * (dose - before) / span
            kept *= decay
            before = dose
    return kept, gained


@kernel
def _ahead(
    bank: Bank, k: int, rates: tuple[float, float], age_s: float, gradient: Floats
) -> tuple[float, float, float]:
    """Member k's pressure at the horizon, with its gradient.

    Returns that pressure on today's baseline, the baseline's move, and the variance yet to arise.
    The slopes in delay and lag are taken across a standard deviation, not at a point.
    """
    means, roots, drift = bank.means, bank.roots, bank.drift
    held, latest = rates
    delay_s = min(max(means[DELAY, k], 0.0), MAX_DELAY_S) + age_s
    lag_s, effect, gain = math.exp(means[LOG_LAG, k]), means[EFFECT, k], means[SENSITIVITY, k]
    kept, gained = _course(bank.given, delay_s, lag_s, held)
    later = kept * effect + gained * gain
    reach = min(roots[DELAY, DELAY, k] + 0.1, 20.0)
    a, g = _course(bank.given, delay_s + reach, lag_s, held)
    gradient[DELAY] = (a * effect + g * gain - later) / reach
    reach = roots[LOG_LAG, LOG_LAG, k] + 0.01
    a, g = _course(bank.given, delay_s, lag_s * math.exp(reach), held)
    gradient[LOG_LAG] = (a * effect + g * gain - later) / reach
    swing, _, push, spread = wander(k // GROUP, float(HORIZON_S))
    gradient[SENSITIVITY], gradient[EFFECT], gradient[LEVEL] = gained, kept, 1.0
    gradient[SWING], gradient[SLOPE] = swing, push
    fading = 0.5 * lag_s * (1.0 - kept * kept)
    following = max(HORIZON_S - 2.0 * lag_s * (1.0 - kept) + fading, 0.0)
    wandering = (
        drift[LEVEL, k] * HORIZON_S
        + drift[SWING, k] * (1.0 - swing * swing)
        + drift[SLOPE, k] * spread
    )
    variance = (
        bank.noise[WANDERING, k] * wandering
        + drift[EFFECT, k] * fading
        + drift[SENSITIVITY, k] * (gain * held) ** 2 * following
        + (gain * (latest - held) * math.expm1(-max(HORIZON_S - delay_s, 0.0) / lag_s)) ** 2
    )
    move = (swing - 1.0) * means[SWING, k] + push * means[SLOPE, k]
    return later + means[LEVEL, k] + means[SWING, k], move, variance


@kernel
def _below(z: float) -> float:
    """The standard normal distribution function, from a table, to within 2e-5."""
    if not abs(z) < 5.0:
        return 1.0 if z > 0.0 else 0.0
    at = (z + 5.0) * 50.0
    i = int(at)
    return float(_NORMAL[i] + (at - i) * (_NORMAL[i + 1] - _NORMAL[i]))


@kernel
def _cut_at_zero(weights: Floats, means: Floats, sds: Floats, summary: Floats) -> None:
    """Amend a mixture's summary with the knowledge that it is positive."""
    lost = first = second = 0.0
    for k in range(weights.shape[0]):
        z = min(means[k] / (sds[k] + 1e-300), 6.0)
        above = _below(z)
        edge = sds[k] * math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)
        lost += weights[k] * (1.0 - above)
        first += weights[k] * (means[k] * above + edge)
        second += weights[k] * ((means[k] ** 2 + sds[k] ** 2) * above + means[k] * edge)
    if 1e-3 < lost < 0.99:
        mean, sd = moments(weights, means, sds)
        summary[0] = first / (1.0 - lost)
        summary[1] = math.sqrt(max(second / (1.0 - lost) - summary[0] ** 2, 0.0))
        for i in range(3):
            p = lost + (1.0 - lost) * (0.1 + 0.4 * i)
            summary[2 + i] = quantile(weights, means, sds, p, mean, sd)


@kernel
def report(
    bank: Bank,
    rates: tuple[float, float],
    age_s: float,
    source: int,
    trust: float,
    widening: float,
    as_read: bool,
    table: Floats,
    delays: Floats,
) -> float:
    """Write a summary of each of `ROWS` to `table`, and the delay's histogram to `delays`.

    The sensitivity is its size, without its sign. The forecast is of a reading from `source`, with
    its spread multiplied by `widening`. So is the present pressure, if `as_read`. Returns the move
    that is expected of the baseline, of which the forecast takes only the share `trust`.

    `rates` are the rate that the forecast holds and the latest. Where they differ, it is less sure.
    """
    m = bank.weights.shape[0]
    weights, means, sds = np.empty(m), np.empty((len(ROWS), m)), np.empty((len(ROWS), m))
    gradients = np.zeros((len(ROWS), STATES))
    gradients[MAP, EFFECT] = gradients[MAP, LEVEL] = gradients[MAP, SWING] = 1.0
    gradients[BASELINE, LEVEL] = gradients[BASELINE, SWING] = 1.0
    gradients[GAIN, SENSITIVITY] = gradients[LAG, LOG_LAG] = gradients[WAIT, DELAY] = 1.0
    count, total, expected = 0, 0.0, 0.0
    for k in range(m):
        if bank.weights[k] < SLIGHT:
            continue
        later, move, unseen = _ahead(bank, k, rates, age_s, gradients[AHEAD])
        for row in range(len(ROWS)):
            mean = variance = 0.0
            for j in range(STATES):
                mean += gradients[row, j] * bank.means[j, k]
                column = 0.0
                for i in range(j, STATES):
                    column += gradients[row, i] * bank.roots[i, j, k]
                variance += column * column
            if row == AHEAD:
                mean, variance = later + trust * move, variance + unseen
            if row == AHEAD or (row == MAP and as_read):
                variance = (variance + bank.noise[source, k]) * widening * widening
            means[row, count], sds[row, count] = mean, math.sqrt(variance)
        weights[count] = bank.weights[k]
        total += weights[count]
        expected += weights[count] * move
        count += 1
    weights = weights[:count]
    for k in range(count):
        weights[k] /= total

    for row in range(len(ROWS)):
        centres, spreads, summary = means[row, :count], sds[row, :count], table[row]
        summarise(weights, centres, spreads, summary)
        if row == GAIN:
            _cut_at_zero(weights, centres, spreads, summary)
        elif row == LAG:
            first = second = 0.0
            for k in range(count):
                first += weights[k] * math.exp(centres[k] + 0.5 * spreads[k] ** 2)
                second += weights[k] * math.exp(2.0 * (centres[k] + spreads[k] ** 2))
            summary[0], summary[1] = first, math.sqrt(max(second - first * first, 0.0))
            for i in range(2, 5):
                summary[i] = math.exp(summary[i])
        high = MAX_DELAY_S if row == WAIT else math.inf if row in (GAIN, LAG) else MAX_PRESSURE
        for i in range(5):
            if summary[i] < 0.0 or summary[i] > high:
                summary[i] = min(max(summary[i], 0.0), high)

    before = 0.0
    for i in range(delays.shape[0]):
        below = 0.0
        for k in range(count):
            edge = (i + 0.5) * DELAY_BIN_S - means[WAIT, k]
            below += weights[k] * _below(edge / (sds[WAIT, k] + 1e-9))
        if i == delays.shape[0] - 1:
            below = 1.0
        delays[i] = np.rint(1000.0 * (below - before))
        before = below
    return expected / total
