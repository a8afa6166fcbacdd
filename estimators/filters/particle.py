"""The parts of a particle filter that do not depend on the model.

A cloud has a row for each quantity and a column for each particle, with weights that sum to one.
The model moves the cloud and scores a reading, and then

    if reweigh(weights, log_likelihood) < weights.size / 2:
        cloud, weights = resample(cloud, weights, weights.size, uniform(random))
"""

import math

import numpy as np
from numpy.typing import NDArray

from estimators.compiled import kernel
from estimators.interface import Floats

Cloud = NDArray[np.float32]
"""Single precision halves what is stored. Sampling error is far larger than its rounding."""

_BINS = 64
_LEAST_WEIGHT = 1e-300


@kernel
def reweigh(weights: Floats, log_likelihood: Floats) -> float:
    """w <- w p(y | x) / sum, in place. Returns the effective number of particles, 1 / sum(w^2)."""
    best = -math.inf
    for score in log_likelihood:
        if score > best:
            best = score
    total = 0.0
    for i in range(weights.size):
        # The floor keeps the sum positive when only a weightless particle explains the reading.
        weights[i] = max(weights[i], _LEAST_WEIGHT) * math.exp(log_likelihood[i] - best)
        total += weights[i]
    squares = 0.0
    for i in range(weights.size):
        weights[i] /= total
        squares += weights[i] * weights[i]
    return 1.0 / squares


def resample(cloud: Cloud, weights: Floats, count: int, offset: float) -> tuple[Cloud, Floats]:
    """A new cloud of equal weights, by systematic resampling. `offset` is uniform on (0, 1]."""
    return cloud.take(_ancestors(weights, count, offset), axis=1), np.full(count, 1.0 / count)


@kernel
def _ancestors(weights: Floats, count: int, offset: float) -> NDArray[np.int64]:
    chosen = np.empty(count, np.int64)
    source = 0
    reached = weights[0]
    for i in range(count):
        while reached * count < i + offset and source < weights.size - 1:
            source += 1
            reached += weights[source]
        chosen[i] = source
    return chosen


@kernel
def summarise(values: Floats, weights: Floats) -> Floats:
    """The mean, SD and 10th, 50th and 90th percentiles of each row: (k, n) to (k, 5).

    Percentiles are exact, without a sort: a histogram finds the bin that holds each, and only the
    few values in that bin are looked at again.
    """
    rows, count = values.shape
    summaries = np.empty((rows, 5))
    bins = np.empty(count, np.uint8)
    masses = np.empty(_BINS)
    kept = np.empty((2, count))
    for row in range(rows):
        x = values[row]
        mean = variance = 0.0
        for i in range(count):
            mean += weights[i] * x[i]
        for i in range(count):
            variance += weights[i] * (x[i] - mean) ** 2
        if not math.isfinite(variance):
            for column in range(5):
                summaries[row, column] = math.nan
            continue
        summaries[row, 0] = mean
        summaries[row, 1] = math.sqrt(variance)
        _bin(x, weights, bins, masses)
        for column in range(3):
            size, share = _keep(x, weights, bins, masses, 0.1 + 0.4 * column, kept)
            summaries[row, 2 + column] = _select(kept, size, share)
    return summaries


@kernel
def _select(kept: Floats, size: int, share: float) -> float:
    """The least value with `share` of weight at or below it. Overwrites `kept`."""
    bins = np.empty(size, np.uint8)
    masses = np.empty(_BINS)
    while _bin(kept[0, :size], kept[1, :size], bins, masses):
        size, share = _keep(kept[0, :size], kept[1, :size], bins, masses, share, kept)
    return float(kept[0, 0])


@kernel
def _bin(x: Floats, weights: Floats, bins: NDArray[np.uint8], masses: Floats) -> bool:
    """Fill in each value's bin and each bin's weight. Says whether the values differ at all."""
    low = high = x[0]
    for i in range(x.size):
        low = x[i] if x[i] < low else low
        high = x[i] if x[i] > high else high
    differ = high - low > 1e-300
    scale = (_BINS - 0.5) / (high - low) if differ else 0.0
    for i in range(x.size):
        bins[i] = np.int32((x[i] - low) * scale)
    for b in range(_BINS):
        masses[b] = 0.0
    if differ:
        for i in range(x.size):
            masses[bins[i]] += weights[i]
    return bool(differ)


@kernel
def _keep(
    x: Floats, weights: Floats, bins: NDArray[np.uint8], masses: Floats, share: float, kept: Floats
) -> tuple[int, float]:
    """Copy out the bin in which `share` is reached. Returns its size and the share left for it."""
    chosen = 0
    below = reached = 0.0
    for b in range(_BINS):
        if masses[b] > 0.0 and reached < share:
            chosen, below = b, reached
            reached += masses[b]
    size = 0
    for i in range(x.size):
        if bins[i] == chosen:
            kept[0, size] = x[i]
            kept[1, size] = weights[i]
            size += 1
    return size, share - below
