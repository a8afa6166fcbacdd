"""Summaries and forecasts, from evenly spread draws of the posterior.

The draws are a fixed low-discrepancy set, so nothing here is random. `draw` gives a table with a
row for each: alpha, x1, x2, x3 (as in a grid's rows), then gamma, log C50 and which fit it is from.
"""

import math
from statistics import NormalDist

import numpy as np

from estimators.blockade.kernels import (
    C50_MEAN,
    C50_VARIANCE,
    GAMMA,
    HOME,
    MASS,
    RELAXATION,
    SPREAD,
    WOBBLE,
)
from estimators.blockade.model import TRACE, minutes_to_recovery
from estimators.compiled import kernel
from estimators.interface import Floats, Summary

COUNT = 256
RESPONSE, EFFECT_SITE, RECOVERY, ALPHA, STEEPNESS = range(5)
"""The rows of `outcomes`."""

_RANKS = np.array(
    [(np.arange(COUNT) * math.sqrt(n) % 1).argsort().argsort() for n in (2, 3, 5, 7, 13, 19)]
)
_LEVELS = (np.arange(COUNT) + 0.5) / COUNT
_ACROSS_ROW, _ACROSS_COLUMN = _LEVELS[_RANKS[:2]] - 0.5
_C50, _WANDER, _WOBBLE, _NOISE = np.array([NormalDist().inv_cdf(p) for p in _LEVELS])[_RANKS[2:]]
_QUANTILES = [int(level * COUNT) for level in (0.1, 0.5, 0.9)]


@kernel
def draw(weights: Floats, rows: Floats, points: Floats, frames: Floats) -> Floats:
    """Sample the grids systematically, spreading each point's draws across its cell."""
    draws = np.empty((COUNT, 7))
    size, height = points.shape[2], rows.shape[1]
    width = size // height
    fit, k, reached = 0, 0, weights[0] * points[0, MASS, 0]
    for n in range(COUNT):
        while reached < _LEVELS[n] and (fit + 1 < weights.size or k + 1 < size):
            fit, k = (fit, k + 1) if k + 1 < size else (fit + 1, 0)
            reached += weights[fit] * points[fit, MASS, k]
        i, down, across = k // width, _ACROSS_ROW[n], _ACROSS_COLUMN[n]
        other = min(max(i + (1 if down > 0.0 else -1), 0), height - 1)
        for x in range(4):
            draws[n, x] = rows[fit, i, x] + abs(down) * (rows[fit, other, x] - rows[fit, i, x])
        shift = across * frames[fit, 3] + down * frames[fit, 4]
        draws[n, 4] = points[fit, GAMMA, k] * math.exp(shift)
        mean = points[fit, C50_MEAN, k]
        mean += abs(down) * (points[fit, C50_MEAN, k + (other - i) * width] - mean)
        draws[n, 5] = mean + math.sqrt(points[fit, C50_VARIANCE, k]) * _C50[n]
        draws[n, 6] = fit
    return draws


@kernel
def outcomes(draws: Floats, traits: Floats, minutes: float, noise_sd: float, out: Floats) -> None:
    """Fill `out` (5, COUNT) for draws whose drug has been moved on by `minutes`."""
    for n in range(COUNT):
        alpha, x1, x2, x3 = draws[n, 0], draws[n, 1], draws[n, 2], draws[n, 3]
        gamma, own = draws[n, 4], traits[int(draws[n, 6])]
        log_c50 = _wandered(draws[n, 5], own, minutes, _WANDER[n])
        logit = gamma * (math.log(x3 + TRACE) - log_c50) + own[WOBBLE] * _WOBBLE[n]
        wait = minutes_to_recovery(x1, x2, x3, alpha, gamma, log_c50)
        if wait > 0.0 and own[RELAXATION] > 0.0:
            log_c50 = _wandered(draws[n, 5], own, minutes + wait, _WANDER[n])
            wait = minutes_to_recovery(x1, x2, x3, alpha, gamma, log_c50)
        out[RESPONSE, n] = 100.0 / (1.0 + math.exp(min(logit, 50.0))) + noise_sd * _NOISE[n]
        out[EFFECT_SITE, n], out[RECOVERY, n] = x3, wait
        out[ALPHA, n], out[STEEPNESS, n] = alpha, gamma


@kernel
def _wandered(log_c50: float, traits: Floats, minutes: float, score: float) -> float:
    if minutes * traits[RELAXATION] == 0.0:
        return log_c50
    kept = math.exp(-traits[RELAXATION] * minutes)
    spread = traits[SPREAD] * math.sqrt(1.0 - kept * kept)
    return float(traits[HOME] + kept * (log_c50 - traits[HOME]) + spread * score)


@kernel
def joint_density(values: Floats, centres: Floats, masses: Floats) -> None:
    """Share the draws of alpha and gamma among cells that reach 2.5 SDs each way, in logs."""
    cells = centres.shape[1]
    places = np.empty((2, COUNT))
    for axis in range(2):
        mean = variance = 0.0
        for n in range(COUNT):
            places[axis, n] = math.log(values[ALPHA + axis, n])
            mean += places[axis, n] / COUNT
        for n in range(COUNT):
            variance += (places[axis, n] - mean) ** 2 / COUNT
        cell, middle = 5.0 * max(math.sqrt(variance), 2e-4) / (cells - 1), (cells - 1) / 2
        for c in range(cells):
            centres[axis, c] = math.exp(mean + (c - middle) * cell)
        for n in range(COUNT):
            places[axis, n] = min(max((places[axis, n] - mean) / cell + middle, 0.0), cells - 1.001)
    for n in range(COUNT):
        i, j = int(places[0, n]), int(places[1, n])
        u, v = places[0, n] - i, places[1, n] - j
        masses[i, j] += (1.0 - u) * (1.0 - v) / COUNT
        masses[i, j + 1] += (1.0 - u) * v / COUNT
        masses[i + 1, j] += u * (1.0 - v) / COUNT
        masses[i + 1, j + 1] += u * v / COUNT


def summarise(values: Floats) -> list[Summary]:
    """One summary for each row of draws."""
    mean = values.sum(axis=1) / COUNT
    centred = values - mean[:, None]
    sd = np.sqrt(np.vecdot(centred, centred) / COUNT)
    quantiles = np.sort(values)[:, _QUANTILES]
    return [
        Summary(m, s, *q)
        for m, s, q in zip(mean.tolist(), sd.tolist(), quantiles.tolist(), strict=True)
    ]
