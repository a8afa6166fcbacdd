"""From a belief to what is reported: the present, a planned course, and the time to wake.

Each summary is a row of (mean, sd, q10, q50, q90). Forecasts carry the linearised belief forward.
Random draws would do worse: the readings tie the parameters to a thin curved sheet, and draws
from its Gaussian tangent fall off it.
"""

import math

import numpy as np

from estimators.compiled import kernel
from estimators.filters.bank import moments, summarise
from estimators.hypnosis.model import (
    C50_PROPOFOL,
    C50_REMIFENTANIL,
    DISTURBANCE,
    EFFECT,
    GAMMA,
    PROPOFOL,
    REMIFENTANIL,
    SIZE,
    TRACE,
    Mixture,
    predict,
    shown_bis,
    variance_along,
    wander_in_a_step,
)
from estimators.interface import Z90, Floats

PRESENT = ("bis", "propofol_ce", "remifentanil_ce", "c50_propofol", "c50_remifentanil", "gamma")
MOVING = PRESENT[:3]
_LOGARITHMS = (PROPOFOL + EFFECT, REMIFENTANIL + EFFECT, C50_PROPOFOL, C50_REMIFENTANIL, GAMMA)

WAKING_BIS = 70.0
LONGEST_WAKE_MIN = 480.0
_WAKE_GRID_MIN = (0.0, 1.0, 2.0, 3.5, 5.5, 8.0, 12.0, 18.0, 28.0, 45.0, 80.0, 180.0, 480.0)
_WIDEST = 1.5**2
"""As a drug washes out, its linearised logarithm spreads until q90 would rise. It stops here."""
_NEGLIGIBLE = 0.02
"""A member with less weight than this is left out of forecasts."""


@kernel
def describe(
    belief: Mixture, scatter: float, unmodelled: float, noisy: bool, summaries: Floats
) -> None:
    """Summarise as many of `PRESENT` as `summaries` has rows.

    `noisy` asks for a reading of the BIS, whose `scatter` is its variance about its neighbours.
    `unmodelled` is a variance of the log concentrations that the belief leaves out.
    """
    # Averaging the readings blurs the true BIS by about this much.
    blur = min(scatter / 2, 2 * wander_in_a_step(belief))
    weights = belief.weights
    count = weights.shape[0]
    centres, sds, gradient = np.empty(count), np.empty(count), np.empty(SIZE)
    for i in range(count):
        centres[i] = shown_bis(belief.means[i], gradient)
        variance = variance_along(belief.covariances[i], gradient)
        # Readings that await the next correction already count here, so the BIS is never stale.
        precision = belief.residuals[i, 1] / (1 + belief.residuals[i, 1] * belief.noises[i])
        variance /= 1 + variance * precision
        centres[i] += variance * precision * belief.residuals[i, 0]
        sds[i] = math.sqrt(variance + (scatter + belief.noises[i] if noisy else blur))
    summarise(weights, centres, sds, summaries[0])
    for j in range(5):
        summaries[0, j] = min(100.0, max(0.0, summaries[0, j]))

    for row in range(1, summaries.shape[0]):
        at, summary = _LOGARITHMS[row - 1], summaries[row]
        widening = unmodelled if row < len(MOVING) else 0.0
        for i in range(count):
            centres[i] = belief.means[i, at]
            own = min(max(belief.covariances[i, at, at], 0.0), _WIDEST)
            sds[i] = math.sqrt(own + widening)
        summarise(weights, centres, sds, summary)
        variance = min(summary[1] ** 2, _WIDEST + widening)
        summary[0] = math.exp(summary[0] + (variance - widening) / 2)
        summary[1] = summary[0] * math.sqrt(math.expm1(variance))
        for j in range(2, 5):
            summary[j] = math.exp(min(summary[j], 50.0))
        for j in range(5):
            if summary[j] < 10 * TRACE:
                summary[j] = 0.0


@kernel
def follow(
    belief: Mixture,
    seconds: Floats,
    doses: Floats,
    scatter: float,
    unmodelled: float,
    summaries: Floats,
) -> None:
    """Summarise `MOVING` after each of n stretches: `seconds` (n,), `doses` (n, 2, 2)."""
    # A literal True would compile `describe` a second time.
    ahead, noisy = _likely_members(belief), summaries.size > 0
    for i in range(seconds.shape[0]):
        predict(ahead, seconds[i], doses[i])
        describe(ahead, scatter, unmodelled, noisy, summaries[i])


@kernel
def time_to_wake(belief: Mixture, summary: Floats) -> None:
    """Summarise the minutes until the BIS reaches `WAKING_BIS` with the pumps stopped.

    The quantile at z standard deviations is when the BIS, less z of its own, first gets there.
    Present disturbances fade, and no new ones come.
    """
    ahead = _likely_members(belief)
    count = ahead.weights.shape[0]
    for i in range(count):
        for j in range(DISTURBANCE, SIZE):
            ahead.spreads[i, j] = 0.0
    centres, sds, gradient = np.empty(count), np.empty(count), np.empty(SIZE)
    stopped, margins = np.zeros((2, 2)), np.zeros(3)
    found, before = 0, 0.0
    for minutes in _WAKE_GRID_MIN:
        if minutes > 0:
            predict(ahead, 60 * (minutes - before), stopped)
        for i in range(count):
            centres[i] = shown_bis(ahead.means[i], gradient)
            sds[i] = math.sqrt(variance_along(ahead.covariances[i], gradient))
        bis, sd = moments(ahead.weights, centres, sds)
        for j in range(found, 3):
            margin = bis + (1 - j) * Z90 * sd - WAKING_BIS
            if margin >= 0:
                # The BIS climbs about evenly in the logarithm of time.
                share = margins[j] / (margins[j] - margin) if minutes > 0 else 0.0
                summary[2 + j] = (2 + before) * ((2 + minutes) / (2 + before)) ** share - 2
                found += 1
            margins[j] = margin
        if found == 3:
            break
        before = minutes
    for j in range(3):
        earlier = summary[1 + j] if j > 0 else 0.0
        summary[2 + j] = max(summary[2 + j], earlier) if j < found else LONGEST_WAKE_MIN
    # Swanson's rule for the mean of a skewed quantity.
    summary[0] = 0.3 * summary[2] + 0.4 * summary[3] + 0.3 * summary[4]
    summary[1] = (summary[4] - summary[2]) / (2 * Z90)


@kernel
def c50_masses(belief: Mixture, edges: Floats) -> Floats:
    """The probability that propofol's C50 is in each bin. The outer bins take the tails."""
    masses = np.zeros(edges.shape[0] - 1)
    for i in range(belief.weights.shape[0]):
        centre = belief.means[i, C50_PROPOFOL]
        scale = math.sqrt(2 * max(belief.covariances[i, C50_PROPOFOL, C50_PROPOFOL], 1e-12))
        below = -1.0
        for j in range(masses.shape[0]):
            last = j == masses.shape[0] - 1
            above = 1.0 if last else math.erf((math.log(edges[j + 1]) - centre) / scale)
            masses[j] += belief.weights[i] * (above - below) / 2
            below = above
    return masses


@kernel
def strain(belief: Mixture) -> tuple[float, float]:
    """What it takes to explain the readings: the disturbance, and how odd a patient.

    The second is the parameters' squared distance from home, in the population's spread.
    """
    disturbance = oddness = 0.0
    for i in range(belief.weights.shape[0]):
        for j in range(SIZE):
            gap = belief.means[i, j] - belief.homes[i, j]
            if j >= DISTURBANCE:
                disturbance += belief.weights[i] * gap
            elif belief.spreads[i, j] > 0:
                oddness += belief.weights[i] * gap * gap / belief.spreads[i, j]
    return disturbance, oddness


@kernel
def _likely_members(belief: Mixture) -> Mixture:
    """A copy without the members that hardly count."""
    count, total = 0, 0.0
    for weight in belief.weights:
        if weight >= _NEGLIGIBLE:
            count, total = count + 1, total + weight
    weights, noises = np.empty(count), np.empty(count)
    means, homes, spreads = (
        np.empty((count, SIZE)),
        np.empty((count, SIZE)),
        np.empty((count, SIZE)),
    )
    covariances = np.empty((count, SIZE, SIZE))
    kept = 0
    for member in range(belief.weights.shape[0]):
        if belief.weights[member] >= _NEGLIGIBLE:
            weights[kept], noises[kept] = belief.weights[member] / total, belief.noises[member]
            for i in range(SIZE):
                means[kept, i] = belief.means[member, i]
                homes[kept, i] = belief.homes[member, i]
                spreads[kept, i] = belief.spreads[member, i]
                for j in range(SIZE):
                    covariances[kept, i, j] = belief.covariances[member, i, j]
            kept += 1
    return Mixture(weights, means, covariances, homes, spreads, noises, np.zeros((count, 2)))
