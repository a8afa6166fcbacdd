"""The smaller model of Aubouin-Pairault's 2023 draft, which `mekf` and `mhe` share.

It trusts the population's kinetics and has no delay. Its states are C1, C2, C3 and Ce of each
drug, then the logarithms of the two C50s and of gamma. A twelfth, an offset of the BIS, is not in
the draft; only `mhe` uses it.
"""

import math

import numpy as np

from estimators.compiled import kernel
from estimators.hypnosis import priors
from estimators.hypnosis.compartments import transition
from estimators.hypnosis.model import (
    BLOCK,
    C50_PROPOFOL,
    DELAY,
    DISTURBANCE,
    KINETICS,
    SIZE,
    STEP_S,
    TRACE,
    Mixture,
)
from estimators.interface import Floats

CURVE, OFFSET, STATES = 8, 11, 12
AWAKE_BIS = priors.BOUILLON.awake_bis
NOISE_VARIANCE = 1.5**2
"""That of the draft's simulator."""
MISFIT_GAIN = STEP_S / 240
"""Assumed: how fast the mean squared innovation follows each reading."""
UNMODELLED = 0.35**2
"""Assumed: how far a patient's log concentrations lie from the population's, as a variance."""
_POOR_FIT = 6 * NOISE_VARIANCE
_NO_DELAY_S = 0.01


def fit_flags(misfit: float) -> tuple[str, ...]:
    """From the mean squared gap between the readings and the drugs' effect."""
    return ("poor_fit",) if misfit > _POOR_FIT else ()


def blank_belief(kinetics: Floats) -> Mixture:
    belief = priors.patient(kinetics, priors.BOUILLON, (0, 0, 0, math.sqrt(NOISE_VARIANCE)))
    belief.means[0, DELAY] = belief.homes[0, DELAY] = math.log(_NO_DELAY_S)
    belief.spreads[:] = belief.covariances[:] = 0.0
    return belief


def under_way(bis: float, drugs: tuple[bool, bool]) -> tuple[Floats, Floats]:
    """The mean (8,) and covariance of the concentrations, when the earlier doses are unknown."""
    medians, spread = priors.under_way(bis, priors.BOUILLON, drugs)
    return medians.ravel(), np.kron(np.eye(2), spread) * np.outer(medians, medians)


@kernel
def step_maps(kinetics: Floats, seconds: float, doses: Floats, maps: Floats) -> None:
    """Write `maps` (2, 5, 4), by which each drug's c becomes c @ map[:4] + map[4]."""
    k, matrix = np.empty(8), np.empty((5, 5))
    k[7] = 60 / _NO_DELAY_S
    for drug in range(2):
        for i in range(7):
            k[i] = kinetics[drug, i]
        transition(k, seconds / 60, matrix)
        for i in range(4):
            for j in range(4):
                maps[drug, j, i] = matrix[j, i]
            maps[drug, 4, i] = matrix[0, i] * doses[drug, 0] / k[0] + matrix[4, i] * doses[drug, 1]


@kernel
def report(state: Floats, covariance: Floats, misfit: float, stray: float, belief: Mixture) -> None:
    """Write a Gaussian over the states into a `blank_belief`. `stray` is the offset's variance.

    The draft gives no intervals. For honest ones, as much of the mean squared innovation `misfit`
    as noise does not explain becomes the variance of a brief disturbance, whose mean stays zero.
    """
    sources, scales = np.full(SIZE, -1), np.ones(SIZE)
    for drug in range(2):
        for i in range(KINETICS):
            at, source = drug * BLOCK + i, 4 * drug + min(i, 3)
            level = max(state[source], TRACE)
            belief.means[0, at] = math.log(level)
            sources[at] = source
            scales[at] = 1 / max(level, math.sqrt(max(covariance[source, source], 0.0)))
    for i in range(3):
        sources[C50_PROPOFOL + i] = CURVE + i
        belief.means[0, C50_PROPOFOL + i] = belief.homes[0, C50_PROPOFOL + i] = state[CURVE + i]
    at = DISTURBANCE + 1
    sources[at], belief.means[0, at], belief.spreads[0, at] = OFFSET, state[OFFSET], stray
    for i in range(SIZE):
        for j in range(SIZE):
            if sources[i] >= 0 and sources[j] >= 0:
                belief.covariances[0, i, j] = (
                    scales[i] * scales[j] * covariance[sources[i], sources[j]]
                )
    at = DISTURBANCE
    belief.covariances[0, at, at] = belief.spreads[0, at] = max(0.1, misfit - NOISE_VARIANCE)
