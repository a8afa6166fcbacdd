"""Choosing the filters: from the population alone, or to fit a blood sample taken at rest.

A candidate is a vector of 14: the logarithm of a `Body`, then the oximeter's bias. Its first five
are volumes and rates, on which a steady state does not depend.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.compiled import kernel
from estimators.filters import metropolis
from estimators.filters.metropolis import Chains, decide, propose, record
from estimators.interface import Floats
from estimators.oxygenation import model
from estimators.oxygenation.bank import FIXED, HIGH, LOW, Bank, assemble
from estimators.oxygenation.tuning import TUNING
from estimators.population.prior import Population

TIMING = 5
_SHARPNESS, _PROPOSAL_SD = TUNING.sharpness, TUNING.proposal_sd
_ITERATIONS, _BURN_IN = TUNING.iterations, TUNING.burn_in
_THINNING = 4
"""Neighbouring positions are so alike that recording them all would add only cost."""


class Pair(NamedTuple):
    """SpO2 and SvO2 at rest, and the settings then: fractions, and mL/s."""

    spo2: float
    svo2: float
    fio2: float
    ventilation: float


class Prior(NamedTuple):
    """A bounded normal over candidates."""

    mean: Floats
    covariance: Floats
    low: Floats
    high: Floats

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        noise = random.standard_normal((count, self.mean.size))
        drawn = self.mean + noise @ np.linalg.cholesky(self.covariance).T
        return np.asarray(np.clip(drawn, self.low, self.high))

    def bank(self, candidates: Floats, covariances: Floats) -> Bank:
        return assemble(candidates, covariances, np.diag(self.covariance)[:TIMING])


def prior_of(
    population: Population,
    ventilation_known: bool,
    log_output: tuple[float, float] | None,
    log_capacity: tuple[float, float] | None,
) -> Prior:
    """The population, with the mean and variance of what has been measured in this patient."""
    usual = population.constants
    output = log_output or (
        math.log(usual["cardiac_output_l_min"] * model.ML_S_PER_L_MIN),
        TUNING.unknown_cardiac_output_sd**2,
    )
    capacity = log_capacity or (
        math.log(usual["hemoglobin_g_dl"] * model.CAPACITY_PER_G_DL),
        TUNING.unknown_hemoglobin_sd**2,
    )
    mean = np.append(population.column("mean"), [output[0], capacity[0], 0.0])
    covariance = np.zeros((mean.size, mean.size))
    covariance[:-3, :-3] = population.covariance()
    covariance[-3:, -3:] = np.diag([output[1], capacity[1], TUNING.oximeter_bias_sd**2])
    low = np.append(population.column("low"), LOW[-3:])
    high = np.append(population.column("high"), HIGH[-3:])
    if not ventilation_known:
        # Only the product of ventilation and its effective share matters.
        share = model.Body._fields.index("ventilation_share")
        covariance[share, share] += TUNING.unknown_ventilation_sd**2
        low[share] -= 3 * TUNING.unknown_ventilation_sd
        high[share] += 3 * TUNING.unknown_ventilation_sd
    return Prior(mean, covariance, low, high)


def uncalibrated(prior: Prior, random: np.random.Generator, size: int) -> Bank:
    """Filters that differ in their fixed parameters. A lone filter takes the population's mean."""
    candidates = np.tile(prior.mean, (size, 1))
    if size > 1:
        candidates[:, :FIXED] = prior.draw(random, size)[:, :FIXED]
    return prior.bank(candidates, prior.covariance[FIXED:, FIXED:])


def screened(prior: Prior, random: np.random.Generator, pair: Pair) -> Bank:
    """The best of many draws from the population, as they are."""
    candidates = prior.draw(random, TUNING.screened_draws)
    kept = candidates[_best(candidates, prior, pair, TUNING.bank_size)]
    return prior.bank(kept, np.cov(kept[:, FIXED:].T))


def personalised(prior: Prior, random: np.random.Generator, pair: Pair, size: int) -> Bank:
    """The best of many Metropolis-Hastings chains' means. A lone filter has a lone chain.

    Each chain's prior is centred on its own draw from the population. With no prior, as published,
    chains wander without limit; with the population's, they all end alike.
    """
    centres = np.tile(prior.mean, (TUNING.chains if size > 1 else 1, 1))
    if size > 1:
        centres[:, :-3] = prior.draw(random, len(centres))[:, :-3]
    root = np.linalg.cholesky(prior.covariance[TIMING:, TIMING:]).astype(np.float64)
    chains = metropolis.start(len(root), len(centres))
    key = int(random.integers(2**63))
    _sample(chains, key, centres[:, TIMING:].T.copy(), root, prior.low, prior.high, pair)
    moves, covariances = metropolis.chain_moments(chains)
    # The volumes and rates follow the rest as far as the population correlates them.
    candidates = centres + moves @ np.linalg.solve(root, prior.covariance[TIMING:])
    candidates = np.clip(candidates, prior.low, prior.high)
    kept = _best(candidates, prior, pair, size)
    moving = root[FIXED - TIMING :]
    return prior.bank(candidates[kept], moving @ covariances[kept] @ moving.T)


def _best(candidates: Floats, prior: Prior, pair: Pair, count: int) -> list[int]:
    scores = np.empty(len(candidates))
    pressures = np.full((2, len(candidates)), 40.0)
    score(candidates[:, TIMING:].T.copy(), prior.low, prior.high, pair, pressures, scores)
    return [int(index) for index in np.argsort(-scores, kind="stable")[:count]]


@kernel
def score(
    candidates: Floats, low: Floats, high: Floats, pair: Pair, pressures: Floats, scores: Floats
) -> None:
    """The log likelihood of each column of `candidates` (9, m): the paper's equation 5.

    The steady state is explicit. `pressures` (2, m) carries Newton's starting points between calls.
    """
    for i in range(candidates.shape[1]):
        outside = 0.0
        for a in range(candidates.shape[0]):
            value = candidates[a, i]
            outside += max(low[TIMING + a] - value, value - high[TIMING + a], 0.0)
        diffusing, log_hill, log_p50 = candidates[0, i], candidates[1, i], candidates[2, i]
        use, share, log_shunt = candidates[3, i], candidates[4, i], candidates[5, i]
        output, capacity, bias = candidates[6, i], candidates[7, i], candidates[8, i]

        ventilation = max(pair.ventilation, model.LEAST_VENTILATION)
        alveolar = pair.fio2 - math.exp(use - share) / ventilation
        pressure = model.DRY_GAS_MMHG * alveolar - math.exp(use - diffusing)
        hill, p50 = math.exp(log_hill), math.exp(log_p50)
        dissolved = model.SOLUBILITY * math.exp(-capacity)
        lung = dissolved * pressure
        if pressure > 0.0:
            lung += 1.0 / (1.0 + math.exp(hill * (log_p50 - math.log(pressure))))
        gap, shunt = math.exp(use - output - capacity), min(math.exp(log_shunt), 0.95)
        artery = lung - gap * shunt / (1.0 - shunt)
        outside += max(-alveolar, 0.0) + max(gap - artery, 0.0)

        pressures[0, i], spo2, _ = model.solve_pressure(
            1.0, dissolved, artery, p50, hill, pressures[0, i]
        )
        pressures[1, i], svo2, _ = model.solve_pressure(
            1.0, dissolved, artery - gap, p50, hill, pressures[1, i]
        )
        distance = math.sqrt((min(spo2 + bias, 1.0) - pair.spo2) ** 2 + (svo2 - pair.svo2) ** 2)
        scores[i] = -_SHARPNESS * (distance + 10.0 * outside)


@kernel
def _sample(
    chains: Chains, key: int, centres: Floats, root: Floats, low: Floats, high: Floats, pair: Pair
) -> None:
    """Run every chain to its end, in one call so that other threads run meanwhile."""
    d, m = centres.shape
    proposed, candidates = chains.proposed, np.empty((d, m))
    pressures, scores = np.zeros((2, m)), np.empty(m)
    for step in range(_ITERATIONS):
        propose(chains, key, step, _PROPOSAL_SD)
        for a in range(d):
            for i in range(m):
                candidates[a, i] = centres[a, i]
            for b in range(a + 1):
                loading = root[a, b]
                if loading != 0.0:
                    for i in range(m):
                        candidates[a, i] += loading * proposed[b, i]
        score(candidates, low, high, pair, pressures, scores)
        decide(chains, key, step, scores)
        if step >= _BURN_IN and step % _THINNING == 0:
            record(chains)
