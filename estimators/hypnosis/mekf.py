"""The draft's multi-EKF: a filter of the concentrations for each point of a grid of curves.

Each member has a score, which starts at alpha / p for a grid cell of prior probability p:

    eta += dt (-nu eta + lambda1 e^2 + lambda2 |K e|^2)

The lowest score is selected, but only once it is under epsilon times that of the one in use.
The members share their dynamics, so they lie along the last axis and move in vector instructions.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from estimators.compiled import kernel
from estimators.hypnosis import draft, priors
from estimators.hypnosis.draft import AWAKE_BIS, CURVE, MISFIT_GAIN, STATES
from estimators.hypnosis.model import STEP_S, Mixture, response
from estimators.interface import Floats, State


@dataclass(frozen=True)
class Tuning:
    """From the author's report of September 2023, but for those marked as assumed."""

    grid: tuple[int, int, int] = (21, 5, 7)
    """Assumed: the points along the two C50s and gamma, of which those within `reach` are kept.
    The readings fix the level of the BIS sharply, so the axis that sets it has to be fine."""
    reach: float = 2.5
    """Assumed: standard deviations from the population's medians."""
    process_variances: tuple[float, float] = (5e-4, 1e-2)
    """R1 of each drug's states, a step."""
    reading_variance: float = 1e5
    """R2. It is so large that the members hardly correct, and so stay easy to tell apart."""
    lambda1: float = 0.5
    lambda2: float = 3.0
    nu: float = 1e-5
    epsilon: float = 0.97
    """Assumed."""
    alpha: float = 0.3
    """Assumed."""


TUNING = Tuning()
_R1, _R2 = TUNING.process_variances, TUNING.reading_variance
_LAMBDA1, _LAMBDA2, _NU, _EPSILON = TUNING.lambda1, TUNING.lambda2, TUNING.nu, TUNING.epsilon
_SELECTED, _READINGS, _MISFIT = range(3)


class Grid(NamedTuple):
    curves: Floats
    """(3, m): the two C50s and gamma."""
    logs: Floats
    probabilities: Floats
    cell_variances: Floats
    """(3,): of a logarithm within one cell."""


class Bank(NamedTuple):
    states: Floats
    """(8, m)"""
    covariances: Floats
    """(8, 8, m). The block above the diagonal, between the two drugs, is not kept."""
    scores: Floats
    given: Floats
    """(2,): 1 once a drug has been given. Until then its states are known to be zero."""
    tally: Floats
    """The selected member, the number of readings, and the mean squared innovation."""


@cache
def grid() -> Grid:
    cells = 2 * TUNING.reach / np.array(TUNING.grid)
    axes = [cell * (np.arange(n) - n // 2) for n, cell in zip(TUNING.grid, cells, strict=True)]
    places = np.array([place for place in product(*axes) if math.hypot(*place) < TUNING.reach])
    densities = np.exp(-0.5 * (places**2).sum(axis=1))
    medians, sds = np.array(priors.BOUILLON.curve).T
    logs = np.ascontiguousarray((np.log(medians) + sds * places).T)
    return Grid(np.exp(logs), logs, densities / densities.sum(), (sds * cells) ** 2 / 12)


class Mekf:
    unmodelled = draft.UNMODELLED

    def __init__(self, kinetics: Floats) -> None:
        self._grid = grid()
        self._start(kinetics)

    def _start(self, kinetics: Floats) -> None:
        self._kinetics, self._belief = kinetics, draft.blank_belief(kinetics)
        scores = TUNING.alpha / self._grid.probabilities
        self.bank = Bank(
            np.zeros((CURVE, scores.size)),
            np.zeros((CURVE, CURVE, scores.size)),
            scores,
            np.zeros(2),
            np.array([scores.argmin(), 0, draft.NOISE_VARIANCE]),
        )

    @property
    def flags(self) -> tuple[str, ...]:
        return draft.fit_flags(self.bank.tally[_MISFIT])

    def start_late(self, kinetics: Floats, bis: float, drugs: tuple[bool, bool]) -> None:
        self._start(kinetics)
        mean, covariance = draft.under_way(bis, drugs)
        self.bank.states[:], self.bank.covariances[:] = mean[:, None], covariance[:, :, None]
        self.bank.given[:] = drugs

    def adopt(self, kinetics: Floats) -> None:
        self._kinetics, self._belief = kinetics, draft.blank_belief(kinetics)

    def predict(self, seconds: float, doses: Floats) -> None:
        _predict(self.bank, self._kinetics, seconds, doses)

    def observe(self, bis: float, points: int, scatter: float) -> None:
        if points:
            _correct(self.bank, self._grid.curves, bis)

    def belief(self) -> Mixture:
        _report(self.bank, self._grid, self._belief)
        return self._belief

    def save(self) -> State:
        arrays = {"kinetics": self._kinetics, **self.bank._asdict()}
        return {name: array.copy() for name, array in arrays.items()}

    def restore(self, state: State) -> None:
        self.adopt(state["kinetics"].copy())
        self.bank = Bank(*(state[name].copy() for name in Bank._fields))


@kernel
def _predict(bank: Bank, kinetics: Floats, seconds: float, doses: Floats) -> None:
    """x = A x + B u and P = A P A' + R1, where A has a block for each drug."""
    maps = np.empty((2, 5, 4))
    draft.step_maps(kinetics, seconds, doses, maps)
    states, covariances, count = bank.states, bank.covariances, bank.scores.shape[0]
    moved, half = np.empty((4, count)), np.empty((4, 4, count))
    for drug in range(2):
        at = 4 * drug
        if doses[drug, 0] > 0 or doses[drug, 1] > 0:
            bank.given[drug] = 1.0
        for i in range(4):
            _combine(maps[drug, :, i], states[at : at + 4], maps[drug, 4, i], moved[i])
        for i in range(4):
            for m in range(count):
                states[at + i, m] = moved[i, m]
        # Beyond some minutes the compartments forget the noise as fast as it comes.
        noise = bank.given[drug] * _R1[drug] * min(seconds, 300.0) / STEP_S
        for other in range(drug + 1):
            to = 4 * other
            for i in range(4):
                for j in range(4):
                    _combine(maps[other, :, j], covariances[at + i, to : to + 4], 0.0, half[j, i])
            for i in range(4):
                for j in range(i + 1 if other == drug else 4):
                    added = noise if at + i == to + j else 0.0
                    _combine(maps[drug, :, i], half[j], added, covariances[at + i, to + j])
                    if other == drug:
                        for m in range(count):
                            covariances[to + j, at + i, m] = covariances[at + i, to + j, m]
    fade = math.exp(-_NU * seconds)
    for m in range(count):
        bank.scores[m] = max(fade * bank.scores[m], 1e-9)


@kernel
def _combine(weights: Floats, rows: Floats, constant: float, out: Floats) -> None:
    a, b, c, d = weights[0], weights[1], weights[2], weights[3]
    for m in range(out.shape[0]):
        out[m] = a * rows[0, m] + b * rows[1, m] + c * rows[2, m] + d * rows[3, m] + constant


@kernel
def _correct(bank: Bank, curves: Floats, bis: float) -> None:
    """Correct and score every member, then select one."""
    states, covariances, scores, tally = bank.states, bank.covariances, bank.scores, bank.tally
    count = scores.shape[0]
    errors, slopes, cross = np.empty(count), np.empty((2, count)), np.empty((CURVE, count))
    for m in range(count):
        share, slope, _ = response(
            states[3, m] / curves[0, m], states[7, m] / curves[1, m], curves[2, m]
        )
        errors[m] = bis - AWAKE_BIS * share
        slopes[0, m], slopes[1, m] = (
            AWAKE_BIS * slope / curves[0, m],
            AWAKE_BIS * slope / curves[1, m],
        )
    for i in range(CURVE):
        on_propofol, on_remifentanil = covariances[max(i, 3), min(i, 3)], covariances[7, i]
        for m in range(count):
            cross[i, m] = on_propofol[m] * slopes[0, m] + on_remifentanil[m] * slopes[1, m]
    precisions, gains = np.empty(count), np.empty(count)
    for m in range(count):
        precisions[m] = 1 / (slopes[0, m] * cross[3, m] + slopes[1, m] * cross[7, m] + _R2)
        scores[m] += STEP_S * _LAMBDA1 * errors[m] ** 2
    for i in range(CURVE):
        for m in range(count):
            gains[m] = cross[i, m] * precisions[m]
            states[i, m] = max(0.0, states[i, m] + gains[m] * errors[m])
            scores[m] += STEP_S * _LAMBDA2 * (gains[m] * errors[m]) ** 2
        for j in range(4 if i < 4 else CURVE):
            for m in range(count):
                covariances[i, j, m] -= gains[m] * cross[j, m]

    best = selected = int(tally[_SELECTED])
    for m in range(count):
        if scores[m] < scores[best]:
            best = m
    if scores[best] < _EPSILON * scores[selected]:
        tally[_SELECTED] = selected = best
    tally[_READINGS] += 1
    tally[_MISFIT] += MISFIT_GAIN * (errors[selected] ** 2 - tally[_MISFIT])


@kernel
def _report(bank: Bank, grid: Grid, belief: Mixture) -> None:
    """The selected member, with the spread of its rivals about it as the curve's uncertainty."""
    selected = int(bank.tally[_SELECTED])
    state, covariance = np.zeros(STATES), np.zeros((STATES, STATES))
    for i in range(CURVE):
        state[i] = bank.states[i, selected]
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = bank.covariances[i, j, selected]
    # A rival counts by its prior, and less as its score is worse, more so with more readings.
    sharpness, total = min(4, int(bank.tally[_READINGS]) // 40), 0.0
    weights = np.empty(bank.scores.shape[0])
    for m in range(weights.shape[0]):
        weights[m] = grid.probabilities[m] * (bank.scores[selected] / bank.scores[m]) ** sharpness
        total += weights[m]
    for i in range(3):
        state[CURVE + i] = grid.logs[i, selected]
        for j in range(i + 1):
            spread = 0.0
            for m in range(weights.shape[0]):
                gap = grid.logs[i, m] - state[CURVE + i]
                spread += weights[m] * gap * (grid.logs[j, m] - state[CURVE + j])
            covariance[CURVE + i, CURVE + j] = covariance[CURVE + j, CURVE + i] = spread / total
        covariance[CURVE + i, CURVE + i] += grid.cell_variances[i]
    draft.report(state, covariance, bank.tally[_MISFIT], 0.0, belief)
