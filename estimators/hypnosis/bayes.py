"""The default filter: a small bank of iterated extended Kalman filters over the whole patient.

Each member carries both drugs' concentrations, all fourteen kinetic parameters, the response
curve, the monitor's delay and three disturbances, and learns its own noise levels. The members
differ in what a Gaussian cannot span: which published response the patient follows, and whether
the record is clean or surgical. Bayes' rule weighs them.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from estimators.compiled import kernel
from estimators.filters.bank import normalise
from estimators.filters.extended import condition
from estimators.filters.noise_levels import learn, relax
from estimators.hypnosis import priors
from estimators.hypnosis.model import (
    AWAKE,
    BLOCK,
    DELAY,
    DISTURBANCE,
    DISTURBANCE_LAGS_S,
    KINETICS,
    SIZE,
    TRACE,
    Mixture,
    predict,
    shown_bis,
    variance_along,
)
from estimators.hypnosis.pharmacokinetics import (
    PROPOFOL_VARIANCES,
    REMIFENTANIL_VARIANCES,
    Body,
)
from estimators.interface import Floats, State

BATCH_S = 10.0
"""Readings are averaged over this long. At finer scales the monitor's noise is far from white."""
_OUTLIER = 3.5
_RELINEARISATIONS = 3
_FARTHEST = 4.5
"""Parameters stay within this many of the population's standard deviations."""


@dataclass(frozen=True)
class Tuning:
    """All assumed."""

    noise_sds: tuple[tuple[float, float, float, float], ...] = (
        (0.3, 0.5, 1.0, 1.4),
        (3.5, 4.5, 3.5, 1.5),
    )
    """Where learning starts, clean and surgical: the three disturbances, then white noise."""
    level_variance: float = 1.0
    """Of the logarithm of each of those variances."""
    level_lag_s: float = 4 * 3600.0
    weight_lag_s: float = 1800.0
    """Evidence fades over this long, so that a member that was wrong can come back."""


TUNING = Tuning()


class Bayes:
    flags: tuple[str, ...] = ()

    def __init__(self, body: Body, kinetics: Floats, tuning: Tuning = TUNING) -> None:
        members = list(product((priors.BOUILLON, priors.eleveld(body)), tuning.noise_sds))
        count = len(members)
        self._responses = [response for response, _ in members]
        self._settings = (tuning.level_variance, tuning.level_lag_s, tuning.weight_lag_s)
        self._level_homes = 2 * np.log([sds for _, sds in members])
        self._belief = Mixture(
            np.empty(count),
            np.empty((count, SIZE)),
            np.empty((count, SIZE, SIZE)),
            np.zeros((count, SIZE)),
            np.zeros((count, SIZE)),
            np.empty(count),
        )
        for home, spread, response in zip(
            self._belief.homes, self._belief.spreads, self._responses, strict=True
        ):
            for drug, variances in enumerate((PROPOFOL_VARIANCES, REMIFENTANIL_VARIANCES)):
                at = drug * BLOCK
                home[at : at + KINETICS] = math.log(TRACE)
                home[at + KINETICS : at + BLOCK] = np.log(kinetics[drug])
                spread[at + KINETICS : at + BLOCK] = variances
            for at, prior in enumerate((response.delay_s, *response.curve), DELAY):
                home[at], spread[at] = math.log(prior.median), prior.sd**2
            home[AWAKE], spread[AWAKE] = response.awake_bis, response.awake_sd**2
        self._log_weights = np.empty(count)
        self._levels = np.empty((count, 4))
        self._level_covariances = np.empty((count, 4, 4))
        self._level_slopes = np.empty((count, 4, 4, 3))
        self._residuals = np.empty(count)
        self._batch = np.empty(2)
        """Seconds since the last correction, and the measurements summed in `_residuals`."""
        self._reset()

    def _reset(self) -> None:
        belief = self._belief
        belief.weights[:] = 1 / belief.weights.size
        self._log_weights[:] = np.log(belief.weights)
        self._levels[:] = self._level_homes
        self._level_covariances[:] = self._settings[0] * np.eye(4)
        self._level_slopes[:] = self._residuals[:] = 0.0
        self._batch[:] = BATCH_S, 0
        belief.spreads[:, DISTURBANCE:] = np.exp(self._levels[:, :3])
        belief.noises[:] = np.exp(self._levels[:, 3])
        belief.means[:] = belief.homes
        belief.covariances[:] = belief.spreads[:, :, None] * np.eye(SIZE)

    def start_late(self, bis: float, drugs: tuple[bool, bool]) -> None:
        self._reset()
        shown_too = [0, 1, 2, 3, 3]
        for mean, covariance, response in zip(
            self._belief.means, self._belief.covariances, self._responses, strict=True
        ):
            medians, spread = priors.under_way(bis, response, drugs)
            for drug in np.flatnonzero(drugs):
                block = slice(drug * BLOCK, drug * BLOCK + KINETICS)
                mean[block] = np.log(medians[drug, shown_too])
                covariance[block, block] = spread[np.ix_(shown_too, shown_too)]

    def adopt(self, kinetics: Floats) -> None:
        for drug in range(2):
            block = slice(drug * BLOCK + KINETICS, (drug + 1) * BLOCK)
            shift = np.log(kinetics[drug]) - self._belief.homes[:, block]
            self._belief.homes[:, block] += shift
            self._belief.means[:, block] += shift

    def predict(self, seconds: float, doses: Floats) -> None:
        predict(self._belief, seconds, doses)
        self._batch[0] += seconds

    def observe(self, bis: float, points: int, scatter: float) -> None:
        if points:
            _add_residuals(self._belief.means, bis, points, self._residuals)
            self._batch[1] += points
        seconds, gathered = self._batch.tolist()
        if seconds < BATCH_S - 1e-6 or not gathered:
            return
        self._residuals /= gathered
        _correct_bank(
            self._belief,
            self._log_weights,
            self._residuals,
            scatter / gathered,
            seconds,
            (self._levels, self._level_covariances, self._level_slopes, self._level_homes),
            self._settings,
        )
        self._residuals[:] = self._batch[:] = 0.0

    def belief(self) -> Mixture:
        return self._belief

    def arrays(self) -> State:
        return {
            **self._belief._asdict(),
            "log_weights": self._log_weights,
            "levels": self._levels,
            "level_covariances": self._level_covariances,
            "level_slopes": self._level_slopes,
            "residuals": self._residuals,
            "batch": self._batch,
        }


@kernel
def _add_residuals(means: Floats, bis: float, points: int, residuals: Floats) -> None:
    gradient = np.empty(SIZE)
    for member in range(means.shape[0]):
        residuals[member] += points * (bis - shown_bis(means[member], gradient))


@kernel
def _correct_bank(
    belief: Mixture,
    log_weights: Floats,
    residuals: Floats,
    scatter: float,
    seconds: float,
    noise: tuple[Floats, Floats, Floats, Floats],
    settings: tuple[float, float, float],
) -> None:
    """Correct each member with its mean residual, learn its noise levels, and weigh it anew."""
    levels, level_covariances, level_slopes, level_homes = noise
    level_variance, level_lag_s, weight_lag_s = settings
    fades, gains, cross = np.empty(3), np.empty(3), np.empty(SIZE)
    for i in range(3):
        fades[i] = math.exp(-seconds / DISTURBANCE_LAGS_S[i])
    for member in range(log_weights.shape[0]):
        mean, home, spread = belief.means[member], belief.homes[member], belief.spreads[member]
        innovation, variance, widened = _correct(
            mean,
            belief.covariances[member],
            residuals[member],
            belief.noises[member] + scatter,
            cross,
        )
        for i in range(DISTURBANCE):
            if spread[i] > 0:
                reach = _FARTHEST * math.sqrt(spread[i])
                mean[i] = min(home[i] + reach, max(home[i] - reach, mean[i]))

        # Student's t, with eight degrees of freedom: one artefact should not decide the weights.
        surprise = innovation * innovation / variance
        log_weights[member] *= math.exp(-seconds / weight_lag_s)
        log_weights[member] -= 0.5 * math.log(variance) + 4.5 * math.log1p(surprise / 8)

        level, covariance = levels[member], level_covariances[member]
        for i in range(3):
            gains[i] = cross[DISTURBANCE + i] / widened
        drift = math.exp(-seconds / level_lag_s)
        relax(level, covariance, level_homes[member], level_variance, drift)
        learn(level, covariance, level_slopes[member], fades, gains, innovation, variance)
        for i in range(4):
            level[i] = min(6.5, max(-4.0, level[i]))
        for i in range(3):
            spread[DISTURBANCE + i] = math.exp(level[i])
        belief.noises[member] = math.exp(level[3])
    normalise(log_weights, belief.weights)


@kernel
def _correct(
    mean: Floats, covariance: Floats, residual: float, noise: float, cross: Floats
) -> tuple[float, float, float]:
    """One member's iterated correction. `cross` is left holding P H'.

    Returns the innovation, its variance, and that variance as widened for an outlier.
    """
    gradient, point = np.empty(SIZE), np.empty(SIZE)
    reading = shown_bis(mean, gradient) + residual
    innovation = residual
    # A jump that no kinetics could make is put down to a disturbance, which spares the parameters.
    jump = max(0.0, (residual / _OUTLIER) ** 2 - variance_along(covariance, gradient) - noise)
    covariance[DISTURBANCE, DISTURBANCE] += jump / 2
    covariance[DISTURBANCE + 1, DISTURBANCE + 1] += jump / 2
    for i in range(SIZE):
        point[i] = mean[i]
    for _ in range(_RELINEARISATIONS):
        step = innovation / (variance_along(covariance, gradient) + noise)
        for i in range(SIZE):
            total = 0.0
            for j in range(SIZE):
                total += covariance[i, j] * gradient[j]
            # Half steps, since a full one overshoots on the foot of the curve.
            point[i] = 0.5 * (point[i] + mean[i] + total * step)
        innovation = reading - shown_bis(point, gradient)
        for i in range(SIZE):
            innovation += gradient[i] * (point[i] - mean[i])
    _, widened = condition(mean, covariance, gradient, innovation, noise, cross)
    return innovation, max(widened - jump, noise), widened
