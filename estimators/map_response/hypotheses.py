"""What a reading does to the bank: it corrects each member, weighs it, and renews the hypotheses.

Each group of members stands for one way in which the baseline may wander. Within a group the
members differ in their delay, on a grid that follows the posterior: a change of dose that has not
yet shown rules out the short delays and says nothing of the long, which no one normal can express.
"""

import math

import numpy as np

from estimators.compiled import kernel
from estimators.filters import cubature
from estimators.filters.bank import normalise
from estimators.interface import Floats
from estimators.map_response.model import (
    DELAY,
    ECHO,
    EFFECT,
    GROUP,
    LEVEL,
    LOG_LAG,
    MAX_DELAY_S,
    MAX_LOG_LAG,
    MIN_LOG_LAG,
    PRESSURE,
    SENSITIVITY,
    SETTLED_DELAY,
    STATES,
    TRANSIT_S,
    WANDERING,
    Bank,
)
from estimators.map_response.priors import WANDERS

OWN_SD = 0.45
"""The share of its group's standard deviation of the delay that a member starts with."""
_NODES = np.arange(GROUP) - (GROUP - 1) / 2
SHARES = np.exp(-0.5 * (_NODES * 5.0 / (GROUP + 0.7)) ** 2)
SHARES /= SHARES.sum()
OFFSETS = _NODES * math.sqrt((1 - OWN_SD**2) / (SHARES @ _NODES**2))

DEAD, REVIVED = 1e-10, 1e-6
"""A group whose weight falls to the first starts again from the leader, with the second."""
UNEXPLAINED_SDS = 4.5
LEEWAY = np.array([each.leeway**2 for each in WANDERS])
WANDER_PACE = 0.015


@kernel
def observe(
    bank: Bank, reading: float, source: int, pace: float, least_noise: float, group: int
) -> float:
    """Take in a reading and return 0 or, if no member can explain it, return by how far it missed.

    Either way each `group` of members moves its noise levels a step up the likelihood. With z the
    standardised innovation and c = R / S the share of its variance that is the reading's noise,

        R      by  c (z^2 - 1)                    at the given `pace`, to `least_noise` at least
        drift  by  (1 - c) (z^2 - 1 + 2 z echo)   where echo = c (echo + z)

    so that errors which persist are put down to the baseline, and those which do not to noise.
    """
    weights, noise = bank.weights, bank.noise[source]
    m = weights.shape[0]
    innovations, variances, surprises = np.empty(m), np.empty(m), np.empty(m)
    cubature.project(bank.means, bank.roots, PRESSURE, innovations, variances)
    least, missed = math.inf, 0.0
    for k in range(m):
        innovations[k] = reading - innovations[k]
        variances[k] += noise[k]
        surprises[k] = innovations[k] ** 2 / variances[k]
    for k in range(m):
        least = min(least, surprises[k])
        missed += weights[k] * innovations[k]
    if least <= UNEXPLAINED_SDS**2:
        missed = 0.0
        cubature.condition(bank.means, bank.roots, PRESSURE, innovations, noise)
        for k in range(m):
            bank.log_weights[k] -= 0.5 * (surprises[k] + math.log(variances[k]))
        normalise(bank.log_weights, weights)
    scales, echoes = bank.noise[WANDERING], bank.noise[ECHO]
    for first in range(0, m, group):
        total, share, z, surprise = 1e-300, 0.0, 0.0, 0.0
        for k in range(first, first + group):
            total += weights[k]
            share += weights[k] * noise[k] / variances[k]
            surprise += weights[k] * min(surprises[k], 9.0)
            z += weights[k] * math.copysign(math.sqrt(min(surprises[k], 9.0)), innovations[k])
        share, z, excess = share / total, z / total, surprise / total - 1.0
        step = WANDER_PACE * (1.0 - share) * (excess + 2.0 * z * echoes[first])
        leeway = LEEWAY[first // GROUP]
        for k in range(first, first + group):
            noise[k] = max(noise[k] * (1.0 + pace * share * excess), least_noise)
            scales[k] = min(max(scales[k] * (1.0 + step), 1.0 / leeway), leeway)
            echoes[k] = share * (echoes[k] + z)
    return missed


@kernel
def _confine(bank: Bank, state: int, low: float, high: float) -> None:
    """Bring a state's mean within its range, and move what is correlated with it to match."""
    means, roots = bank.means, bank.roots
    for k in range(means.shape[1]):
        excess = means[state, k] - min(max(means[state, k], low), high)
        if excess != 0.0:
            variance = 1e-300
            for j in range(state + 1):
                variance += roots[state, j, k] ** 2
            for i in range(STATES):
                for j in range(state + 1):
                    means[i, k] -= excess * roots[i, j, k] * roots[state, j, k] / variance


@kernel
def _regrid(bank: Bank, first: int, total: float, into: int, weight: float, doubts: Floats) -> None:
    """Merge the group at `first`, of weight `total`, and split it along the delay at `into`.

    Its moments are kept, but that D D' is added to its covariance, where D is `doubts` (STATES, 3).
    """
    means, roots, weights = bank.means, bank.roots, bank.weights
    mean, root = np.zeros(STATES), np.zeros((STATES, STATES))
    for i in range(STATES):
        for k in range(first, first + GROUP):
            mean[i] += weights[k] / total * means[i, k]
        for j in range(i + 1):
            entry = 0.0
            for c in range(doubts.shape[1]):
                entry += doubts[i, c] * doubts[j, c]
            for k in range(first, first + GROUP):
                moment = (means[i, k] - mean[i]) * (means[j, k] - mean[j])
                for c in range(j + 1):
                    moment += roots[i, c, k] * roots[j, c, k]
                entry += weights[k] / total * moment
            # Cholesky's rule, as each entry of the covariance becomes known.
            for c in range(j):
                entry -= root[i, c] * root[j, c]
            if i == j:
                root[i, j] = math.sqrt(max(entry, 0.0))
            elif root[j, j] > 1e-9:
                root[i, j] = entry / root[j, j]
    for member in range(GROUP):
        k = into + member
        weights[k] = weight * SHARES[member]
        bank.log_weights[k] = math.log(weights[k])
        for i in range(STATES):
            means[i, k] = mean[i] + OFFSETS[member] * root[i, DELAY]
            for j in range(STATES):
                roots[i, j, k] = root[i, j] * (OWN_SD if j == DELAY else 1.0)


@kernel
def renew(bank: Bank) -> None:
    """Keep the states physical, revive the groups that have died, and let each grid follow."""
    for state, low, high in (
        (DELAY, 0.0, MAX_DELAY_S),
        (SETTLED_DELAY, 0.0, MAX_DELAY_S),
        (LOG_LAG, MIN_LOG_LAG, MAX_LOG_LAG),
        (SENSITIVITY, 0.0, math.inf),
    ):
        _confine(bank, state, low, high)
    means, roots, weights, given = bank.means, bank.roots, bank.weights, bank.given
    best = 0
    for k in range(weights.shape[0]):
        if weights[k] > weights[best]:
            best = k
    leader, lead = best - best % GROUP, 0.0
    for k in range(leader, leader + GROUP):
        lead += weights[k]
    gain = max(means[SENSITIVITY, best], bank.prior[0, SENSITIVITY])
    changing = 60.0 * gain * abs(given[1] - given[TRANSIT_S] / TRANSIT_S) > 0.5
    doubts = np.zeros((STATES, 3))
    for first in range(0, weights.shape[0], GROUP):
        total = delay = square = own = 0.0
        for k in range(first, first + GROUP):
            total += weights[k]
            delay += weights[k] * means[DELAY, k]
            square += weights[k] * means[DELAY, k] ** 2
            own += weights[k] * roots[DELAY, DELAY, k] ** 2
        dead = total < DEAD
        if dead or square - delay * delay / total < 0.5 * own:
            # If the leader stumbles over a change of dose, what it has learnt of the drug may be at
            # fault. So every other group that is revived at such a time takes it with some doubt.
            doubt = 1.0 if dead and changing and first // GROUP % 2 else 0.0
            doubts[DELAY, 0] = doubts[SETTLED_DELAY, 0] = 15.0 * doubt
            doubts[LOG_LAG, 1] = 0.3 * doubt
            doubts[SENSITIVITY, 2] = 0.5 * gain * doubt
            rate = 60.0 * (given[TRANSIT_S] - given[TRANSIT_S - 1])
            doubts[EFFECT, 2] = doubts[SENSITIVITY, 2] * rate
            doubts[LEVEL, 2] = -doubts[EFFECT, 2]
            if dead:
                _regrid(bank, leader, lead, first, REVIVED, doubts)
            else:
                _regrid(bank, first, total, first, total, doubts)
