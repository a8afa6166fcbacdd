"""The default filter: a small bank of extended Kalman filters over the whole patient.

Each member carries both drugs' concentrations, all fourteen kinetic parameters, the response
curve, the monitor's delay and three disturbances, and learns its own noise levels. The members
differ in what one Gaussian cannot span. There are four kinds: the patient follows Bouillon's
response or Eleveld's, and the record is clean or surgical. A clean induction says so much so fast
that one linearisation cannot keep up, so those kinds start as several narrower siblings, of which
the best is kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimators.compiled import kernel
from estimators.filters.bank import normalise
from estimators.filters.extended import condition
from estimators.filters.noise_levels import learn, relax
from estimators.hypnosis import model, priors
from estimators.hypnosis.model import (
    BLOCK,
    C50_PROPOFOL,
    C50_REMIFENTANIL,
    DISTURBANCE,
    DISTURBANCE_LAGS_S,
    KINETICS,
    SIZE,
    Mixture,
    shown_bis,
    variance_along,
    wander_in_a_step,
)
from estimators.hypnosis.pharmacokinetics import Body
from estimators.interface import Floats, State

CORRECTION_S = 10.0
"""The least time between corrections. At finer scales the monitor's noise is far from white."""


@dataclass(frozen=True)
class Tuning:
    """All assumed, and checked on simulated patients."""

    clean_sds: tuple[float, ...] = (0.3, 0.7, 1.2, 1.4)
    """Where learning starts: the three disturbances, then white noise."""
    surgical_sds: tuple[float, ...] = (3.5, 4.5, 4.0, 1.5)
    sibling_life_s: float = 900.0
    """From the first dose."""
    level_variance: float = 1.0
    """Of the logarithm of each noise variance."""
    level_lag_s: float = 4 * 3600.0
    weight_lag_s: float = 1800.0
    """Evidence fades over this long, so that a member that was wrong can come back."""
    outlier: float = 3.5
    """Standard deviations."""
    farthest: float = 4.5
    """Parameters stay within this many of the population's standard deviations."""


TUNING = Tuning()
_OUTLIER, _FARTHEST = TUNING.outlier, TUNING.farthest
_LEVEL_VARIANCE, _LEVEL_LAG_S = TUNING.level_variance, TUNING.level_lag_s
_WEIGHT_LAG_S = TUNING.weight_lag_s


_KINDS = 4


class Family(NamedTuple):
    """One prior, split into this many siblings by the speed of onset and by remifentanil's C50."""

    kind: int
    response: priors.Response
    noise_sds: tuple[float, ...]
    onsets: int = 1
    opioid_potencies: int = 1


class Learning(NamedTuple):
    """What each member knows beside its Gaussian. See `estimators.filters.noise_levels`."""

    kinds: Floats
    log_weights: Floats
    levels: Floats
    level_homes: Floats
    level_covariances: Floats
    level_slopes: Floats


class Bayes:
    flags: tuple[str, ...] = ()
    unmodelled = 0.0

    def __init__(self, body: Body, kinetics: Floats) -> None:
        eleveld = priors.eleveld(body)
        delayed = replace(priors.BOUILLON, delay_s=eleveld.delay_s)
        clean, surgical = TUNING.clean_sds, TUNING.surgical_sds
        self._families = (
            Family(0, delayed, surgical),
            Family(1, eleveld, surgical),
            Family(2, eleveld, clean, onsets=3),
            Family(3, delayed, clean, onsets=3),
            # A record may also have no delay, because it was corrected for or simulated.
            Family(3, priors.BOUILLON, clean, onsets=3, opioid_potencies=2),
        )
        self._start(kinetics, self._families)

    def _start(self, kinetics: Floats, families: Sequence[Family]) -> None:
        onset, opioid = np.zeros((2, SIZE))
        onset[[KINETICS, BLOCK - 1, C50_PROPOFOL]] = -1, 1, -1
        opioid[C50_REMIFENTANIL] = 1
        parts, kinds = [], []
        for family in families:
            part = priors.patient(kinetics, family.response, family.noise_sds)
            part = _split(_split(part, onset, family.onsets), opioid, family.opioid_potencies)
            parts.append(part)
            kinds += [float(family.kind)] * part.weights.size
        belief = self._belief = Mixture(*map(np.concatenate, zip(*parts, strict=True)))
        belief.weights[:] /= len(parts)
        levels = np.log(np.column_stack([belief.spreads[:, DISTURBANCE:], belief.noises]))
        self._learning = Learning(
            np.array(kinds),
            np.log(belief.weights),
            levels,
            levels.copy(),
            np.tile(_LEVEL_VARIANCE * np.eye(4), (len(kinds), 1, 1)),
            np.zeros((len(kinds), 4, 4, 3)),
        )
        self._waited_s, self._dosed_s = CORRECTION_S, 0.0

    def start_late(self, kinetics: Floats, bis: float, drugs: tuple[bool, bool]) -> None:
        families = [Family(*family[:3]) for family in self._families[:_KINDS]]
        self._start(kinetics, families)
        lagged_too = [0, 1, 2, 3, 3]
        for member, family in enumerate(families):
            medians, spread = priors.under_way(bis, family.response, drugs)
            for drug in np.flatnonzero(drugs):
                block = slice(drug * BLOCK, drug * BLOCK + KINETICS)
                self._belief.means[member, block] = np.log(medians[drug, lagged_too])
                self._belief.covariances[member, block, block] = spread[lagged_too][:, lagged_too]

    def adopt(self, kinetics: Floats) -> None:
        model.adopt(self._belief, kinetics)

    def predict(self, seconds: float, doses: Floats) -> None:
        model.predict(self._belief, seconds, doses)
        self._waited_s += seconds
        if self._dosed_s or doses[0].any():
            self._dosed_s += seconds

    def observe(self, bis: float, points: int, scatter: float) -> None:
        if points:
            _gather(self._belief, bis, (scatter + 0.01) / points)
            if self._waited_s > CORRECTION_S - 1e-6:
                _correct_bank(self._belief, self._learning, self._waited_s)
                self._waited_s = 0.0
        if not self._waited_s and self._belief.weights.size > _KINDS:
            self._retire_siblings()

    def _retire_siblings(self) -> None:
        """Drop those that have lost, and in the end all but the best of each kind."""
        weights, kinds = self._belief.weights, self._learning.kinds
        best = np.where(kinds == np.unique(kinds)[:, None], self._learning.log_weights, -np.inf)
        kept = weights > (1e-4 if self._dosed_s < TUNING.sibling_life_s else 1.0)
        kept[best.argmax(axis=1)] = True
        if not kept.all():
            self._belief = Mixture(*(array[kept] for array in self._belief))
            self._learning = Learning(*(array[kept] for array in self._learning))
            normalise(self._learning.log_weights, self._belief.weights)

    def belief(self) -> Mixture:
        return self._belief

    def save(self) -> State:
        arrays = {**self._belief._asdict(), **self._learning._asdict()}
        clocks = np.array([self._waited_s, self._dosed_s])
        return {"clocks": clocks, **{name: array.copy() for name, array in arrays.items()}}

    def restore(self, state: State) -> None:
        self._belief = Mixture(*(state[name].copy() for name in Mixture._fields))
        self._learning = Learning(*(state[name].copy() for name in Learning._fields))
        self._waited_s, self._dosed_s = state["clocks"].tolist()


def _split(belief: Mixture, direction: Floats, count: int) -> Mixture:
    """Part each of some like members into narrower ones along a direction, keeping the moments."""
    if count == 1:
        return belief
    cross = belief.covariances[0] @ direction
    axis = cross * math.sqrt(0.75 / (direction @ cross))
    places = np.linspace(-1, 1, count)
    split = Mixture(*(np.repeat(array, count, axis=0) for array in belief))
    split.weights[:] /= count
    split.means[:] += np.outer(np.tile(places / places.std(), belief.weights.size), axis)
    split.covariances[:] -= np.outer(axis, axis)
    return split


@kernel
def _gather(belief: Mixture, bis: float, variance: float) -> None:
    """Average a reading into each member's residual, favouring the newest as the BIS wanders.

    All members average alike, or one that smoothed more would seem to predict better.
    """
    gradient, residuals, wander = np.empty(SIZE), belief.residuals, wander_in_a_step(belief)
    for member in range(residuals.shape[0]):
        residual, precision = residuals[member, 0], residuals[member, 1]
        precision = precision / (1 + precision * wander) + 1 / variance
        gap = bis - shown_bis(belief.means[member], gradient) - residual
        residuals[member, 0] = residual + gap / (variance * precision)
        residuals[member, 1] = precision


@kernel
def _correct_bank(belief: Mixture, learning: Learning, seconds: float) -> None:
    """Correct each member with its residual, learn its noise levels, and weigh it anew."""
    fades, gains, cross = np.empty(3), np.empty(3), np.empty(SIZE)
    for i in range(3):
        fades[i] = math.exp(-seconds / DISTURBANCE_LAGS_S[i])
    log_weights = learning.log_weights
    for member in range(log_weights.shape[0]):
        mean, home, spread = belief.means[member], belief.homes[member], belief.spreads[member]
        innovation, noise = belief.residuals[member, 0], belief.noises[member]
        belief.residuals[member, 0] = belief.residuals[member, 1] = 0.0
        variance, widened = _correct(mean, belief.covariances[member], innovation, noise, cross)
        for i in range(DISTURBANCE):
            if spread[i] > 0:
                reach = _FARTHEST * math.sqrt(spread[i])
                mean[i] = min(home[i] + reach, max(home[i] - reach, mean[i]))

        # Student's t, with eight degrees of freedom: one artefact should not decide the weights.
        surprise = innovation * innovation / variance
        log_weights[member] *= math.exp(-seconds / _WEIGHT_LAG_S)
        log_weights[member] -= 0.5 * math.log(variance) + 4.5 * math.log1p(surprise / 8)

        levels, covariance = learning.levels[member], learning.level_covariances[member]
        for i in range(3):
            gains[i] = cross[DISTURBANCE + i] / widened
        drift = math.exp(-seconds / _LEVEL_LAG_S)
        relax(levels, covariance, learning.level_homes[member], _LEVEL_VARIANCE, drift)
        learn(levels, covariance, learning.level_slopes[member], fades, gains, innovation, variance)
        for i in range(4):
            levels[i] = min(6.5, max(-4.0, levels[i]))
        for i in range(3):
            spread[DISTURBANCE + i] = math.exp(levels[i])
        belief.noises[member] = math.exp(levels[3])
    normalise(log_weights, belief.weights)


@kernel
def _correct(
    mean: Floats, covariance: Floats, innovation: float, noise: float, cross: Floats
) -> tuple[float, float]:
    """One member's correction, which leaves P H' in `cross`.

    Returns the innovation's variance, as expected and as widened for an outlier.
    """
    before, turn, moved = np.empty(SIZE), np.empty(SIZE), np.empty(SIZE)
    shown_bis(mean, before)
    variance = variance_along(covariance, before) + noise
    # A jump that no kinetics could make is put down to a disturbance, which spares the parameters.
    jump = max(0.0, (innovation / _OUTLIER) ** 2 - variance)
    covariance[DISTURBANCE, DISTURBANCE] += jump / 2
    covariance[DISTURBANCE + 1, DISTURBANCE + 1] += jump / 2
    condition(mean, covariance, before, innovation, noise, cross)

    # The correction has turned the gradient. A plain EKF would take the next reading for a view
    # from a new angle, and grow sure of gamma on noise alone. So the turn is booked to a
    # disturbance d, as d += (H before - H after) x, and what was known of the BIS stays just that.
    shown_bis(mean, turn)
    for i in range(SIZE):
        turn[i] = before[i] - turn[i]
    own = 0.0
    for i in range(SIZE):
        moved[i] = 0.0
        for j in range(SIZE):
            moved[i] += covariance[i, j] * turn[j]
        own += turn[i] * moved[i]
    at = DISTURBANCE + 1
    moved[at] = 2 * moved[at] + own
    for i in range(SIZE):
        covariance[at, i] = covariance[i, at] = covariance[at, i] + moved[i]
    return variance, variance + jump
