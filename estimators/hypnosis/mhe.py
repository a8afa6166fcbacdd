"""The draft's moving-horizon estimator, with an arrival cost and a compiled solver.

The unknowns are the twelve states at the start of the window. The dynamics are exact and linear,
so they are substituted and need no constraints. What leaves the window passes into the arrival
cost by a Kalman correction, linearised at the latest solution.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.compiled import kernel
from estimators.filters import horizon
from estimators.filters.extended import condition, predict_covariance
from estimators.hypnosis import draft, priors
from estimators.hypnosis.draft import AWAKE_BIS, CURVE, MISFIT_GAIN, NOISE_VARIANCE, OFFSET, STATES
from estimators.hypnosis.model import DISTURBANCE_LAGS_S, STEP_S, Mixture, response
from estimators.interface import Floats, State


@dataclass(frozen=True)
class Tuning:
    """The window and the bounds are the author's. The rest is assumed."""

    window: int = 30
    """Steps."""
    lowest_curve: tuple[float, ...] = (0.5, 0.5, 0.5)
    highest_curve: tuple[float, ...] = (8.0, 60.0, 5.0)
    correlated_steps: float = 8.0
    """Neighbouring readings share their noise, so this many count as one."""
    concentration_drift: float = 0.01
    """The relative standard deviation that a concentration gains in a minute."""
    curve_lag_s: float = 2e5
    """Divided by the offset's variance, how long the curve takes to return to the population's.
    So what was learned while the model fitted badly is soon forgotten."""
    iterations: int = 30
    tolerance: float = 1e-4
    """The solver has converged when the cost can fall by no more than this. That is a hundredth
    of a standard deviation from the optimum."""


TUNING = Tuning()
LOW = np.concatenate([np.zeros(CURVE), np.log(TUNING.lowest_curve), [-100.0]])
HIGH = np.concatenate([np.full(CURVE, np.inf), np.log(TUNING.highest_curve), [100.0]])
_CORRELATED, _TOLERANCE = TUNING.correlated_steps, TUNING.tolerance
_MISFIT, _STRAY, _CONVERGED = range(3)
_DRIFT, _CURVE_LAG_S = TUNING.concentration_drift, TUNING.curve_lag_s
_LEAST_STRAY = 0.1
_FLOOR = 1e-10
"""The least variance of a concentration, so that the arrival cost stays finite."""
_MEDIANS, _SDS = np.array(priors.BOUILLON.curve).T
_HOMES = np.concatenate([np.zeros(CURVE), np.log(_MEDIANS), [0.0]])
_SPREADS = np.concatenate([np.full(CURVE, _FLOOR), _SDS**2, [_LEAST_STRAY]])


class Window(NamedTuple):
    """Oldest first. It starts full of steps that have no length and no reading."""

    maps: Floats
    """(n + 1, 2, 5, 4): each step's `draft.step_maps`, and last that of the step under way."""
    seconds: Floats
    """(n + 1,)"""
    readings: Floats
    weights: Floats
    """(n,): the inverse of each reading's variance, or zero for none."""
    prior: Floats
    prior_covariance: Floats
    solution: Floats
    present: Floats
    """The solution carried to the end of the window."""
    present_covariance: Floats
    tally: Floats
    """The innovation's mean square, the same with no offset; and whether it converged."""


class Mhe:
    unmodelled = draft.UNMODELLED

    def __init__(self, kinetics: Floats) -> None:
        self._start(kinetics, np.zeros(CURVE), np.zeros((CURVE, CURVE)))

    def _start(self, kinetics: Floats, concentrations: Floats, spread: Floats) -> None:
        self.adopt(kinetics)
        prior, covariance = _HOMES.copy(), np.diag(_SPREADS)
        prior[:CURVE] = concentrations
        covariance[:CURVE, :CURVE] += spread
        self.window = Window(
            np.tile(np.eye(5, 4), (TUNING.window + 1, 2, 1, 1)),
            np.zeros(TUNING.window + 1),
            np.zeros(TUNING.window),
            np.zeros(TUNING.window),
            prior,
            covariance,
            prior.copy(),
            prior.copy(),
            covariance.copy(),
            np.array([NOISE_VARIANCE, NOISE_VARIANCE, 1.0]),
        )

    @property
    def flags(self) -> tuple[str, ...]:
        tally = self.window.tally
        return draft.fit_flags(tally[_STRAY]) + (() if tally[_CONVERGED] else ("not_converged",))

    def start_late(self, kinetics: Floats, bis: float, drugs: tuple[bool, bool]) -> None:
        self._start(kinetics, *draft.under_way(bis, drugs))

    def adopt(self, kinetics: Floats) -> None:
        self._kinetics, self._belief = kinetics, draft.blank_belief(kinetics)

    def predict(self, seconds: float, doses: Floats) -> None:
        _extend(self.window, self._kinetics, seconds, doses)

    def observe(self, bis: float, points: int, scatter: float) -> None:
        silence = self.window.seconds[-1] > TUNING.window * STEP_S
        _slide(self.window, bis, points > 0)
        if silence:
            # Nothing drifts within the window, so a long step goes straight to the arrival cost.
            for _ in range(TUNING.window):
                _slide(self.window, 0.0, False)
        _solve(self.window, TUNING.iterations)

    def belief(self) -> Mixture:
        window = self.window
        misfit, stray = window.tally[_MISFIT], _stray(window.tally)
        draft.report(window.present, window.present_covariance, misfit, stray, self._belief)
        return self._belief

    def save(self) -> State:
        arrays = {"kinetics": self._kinetics, **self.window._asdict()}
        return {name: array.copy() for name, array in arrays.items()}

    def restore(self, state: State) -> None:
        self.adopt(state["kinetics"].copy())
        self.window = Window(*(state[name].copy() for name in Window._fields))


@kernel
def _extend(window: Window, kinetics: Floats, seconds: float, doses: Floats) -> None:
    """Add a stretch to the step under way, and carry the present along."""
    maps = np.empty((2, 5, 4))
    draft.step_maps(kinetics, seconds, doses, maps)
    _compose(window.maps[-1], maps)
    _carry(maps, window.present)
    window.seconds[-1] += seconds


@kernel
def _slide(window: Window, bis: float, read: bool) -> None:
    """Pass the oldest step into the arrival cost, and close the newest with its reading."""
    prior, covariance, solution = window.prior, window.prior_covariance, window.solution
    gradient, scratch = np.zeros(STATES), np.empty((STATES, STATES))
    _carry(window.maps[0], prior)
    _carry(window.maps[0], solution)
    noise, minutes = np.zeros((STATES, STATES)), window.seconds[0] / 60
    for i in range(CURVE):
        noise[i, i] = (_DRIFT * solution[i]) ** 2 * min(minutes, 60.0) + _FLOOR * minutes
    jacobian, stray = _jacobian(window.maps[0]), _stray(window.tally)
    for i in range(CURVE, STATES):
        lag_s = DISTURBANCE_LAGS_S[1] if i == OFFSET else _CURVE_LAG_S / stray
        fade = jacobian[i, i] = math.exp(-window.seconds[0] / lag_s)
        noise[i, i] = (1 - fade**2) * (stray if i == OFFSET else _SPREADS[i])
        prior[i] = _HOMES[i] + fade * (prior[i] - _HOMES[i])
    predict_covariance(covariance, jacobian, noise, scratch)
    if window.weights[0] > 0:
        innovation = window.readings[0] - _bis(solution[3], solution[7], solution, gradient)
        for i in range(STATES):
            innovation += gradient[i] * (solution[i] - prior[i])
        condition(prior, covariance, gradient, innovation, 1 / window.weights[0], scratch[0])

    maps, n = window.maps.reshape(-1, 40), window.weights.shape[0]
    for k in range(n):
        window.seconds[k] = window.seconds[k + 1]
        for i in range(40):
            maps[k, i] = maps[k + 1, i]
    for k in range(n - 1):
        window.readings[k], window.weights[k] = window.readings[k + 1], window.weights[k + 1]
    _make_identity(window.maps[n])
    window.seconds[n], window.readings[n - 1], window.weights[n - 1] = 0.0, bis, 0.0
    if read:
        present, tally = window.present, window.tally
        error = bis - _bis(present[3], present[7], present, gradient)
        tally[_MISFIT] += MISFIT_GAIN * (error * error - tally[_MISFIT])
        tally[_STRAY] += MISFIT_GAIN * ((error + present[OFFSET]) ** 2 - tally[_STRAY])
        window.weights[n - 1] = 1 / (_CORRELATED * max(tally[_MISFIT], NOISE_VARIANCE))


@kernel
def _stray(tally: Floats) -> float:
    """The offset's variance: as much of the drugs' misfit as is not noise."""
    return float(max(_LEAST_STRAY, tally[_STRAY] - NOISE_VARIANCE))


@kernel
def _solve(window: Window, iterations: int) -> None:
    """Gauss-Newton from the last solution, with a backtracking line search."""
    n, point, prior, weights = (
        window.weights.shape[0],
        window.solution,
        window.prior,
        window.weights,
    )
    whole, effects = np.empty((2, 5, 4)), np.empty((n, 2, 5))
    _make_identity(whole)
    for k in range(n):
        _compose(whole, window.maps[k])
        for drug in range(2):
            for j in range(5):
                effects[k, drug, j] = whole[drug, j, 3]

    information, hessian = np.empty((STATES, STATES)), np.empty((STATES, STATES))
    descent, step, trial = np.empty(STATES), np.empty(STATES), np.empty(STATES)
    residuals, jacobian = np.empty(n), np.empty((STATES, n))
    horizon.invert(window.prior_covariance, information)
    _fit(point, effects, window.readings, residuals, jacobian)
    cost = horizon.cost(point, prior, information, residuals, weights)
    window.tally[_CONVERGED] = 0.0
    for _ in range(iterations):
        horizon.normal_equations(
            point, prior, information, residuals, weights, jacobian, hessian, descent
        )
        fall = horizon.bounded_step(hessian, descent, point, LOW, HIGH, step)
        if fall < _TOLERANCE:
            window.tally[_CONVERGED] = 1.0
            break
        share, better = 1.0, False
        while not better and share > 1e-4:
            for i in range(STATES):
                trial[i] = min(HIGH[i], max(LOW[i], point[i] + share * step[i]))
            _fit(trial, effects, window.readings, residuals, jacobian)
            tried = horizon.cost(trial, prior, information, residuals, weights)
            better = tried < cost - 0.1 * share * fall
            share /= 2
        if not better:
            break
        cost = tried
        for i in range(STATES):
            point[i] = trial[i]

    for i in range(STATES):
        window.present[i] = point[i]
    _carry(whole, window.present)
    horizon.invert(hessian, window.present_covariance)
    no_noise = np.zeros((STATES, STATES))
    predict_covariance(window.present_covariance, _jacobian(whole), no_noise, information)


@kernel
def _fit(
    point: Floats, effects: Floats, readings: Floats, residuals: Floats, jacobian: Floats
) -> None:
    """The residuals and Jacobian. Step k's effect sites are c @ effects[k, drug, :4] + its last."""
    gradient = np.empty(STATES)
    for k in range(readings.shape[0]):
        propofol, remifentanil = effects[k, 0, 4], effects[k, 1, 4]
        for j in range(4):
            propofol += effects[k, 0, j] * point[j]
            remifentanil += effects[k, 1, j] * point[4 + j]
        residuals[k] = readings[k] - _bis(propofol, remifentanil, point, gradient)
        for j in range(4):
            jacobian[j, k] = gradient[3] * effects[k, 0, j]
            jacobian[4 + j, k] = gradient[7] * effects[k, 1, j]
        for j in range(CURVE, STATES):
            jacobian[j, k] = gradient[j]


@kernel
def _bis(propofol: float, remifentanil: float, state: Floats, gradient: Floats) -> float:
    """The BIS at these effect sites on the state's curve. Writes the six slopes that are not 0."""
    per_propofol, per_remifentanil = math.exp(-state[CURVE]), math.exp(-state[CURVE + 1])
    share, on_potency, on_gamma = response(
        propofol * per_propofol, remifentanil * per_remifentanil, math.exp(state[CURVE + 2])
    )
    gradient[3] = AWAKE_BIS * on_potency * per_propofol
    gradient[7] = AWAKE_BIS * on_potency * per_remifentanil
    gradient[CURVE], gradient[CURVE + 1] = -gradient[3] * propofol, -gradient[7] * remifentanil
    gradient[CURVE + 2] = AWAKE_BIS * on_gamma
    gradient[OFFSET] = 1.0
    return float(AWAKE_BIS * share + state[OFFSET])


@kernel
def _carry(maps: Floats, state: Floats) -> None:
    for drug in range(2):
        at, m = 4 * drug, maps[drug]
        a, b, c, d = state[at], state[at + 1], state[at + 2], state[at + 3]
        for i in range(4):
            state[at + i] = a * m[0, i] + b * m[1, i] + c * m[2, i] + d * m[3, i] + m[4, i]


@kernel
def _compose(first: Floats, then: Floats) -> None:
    """Follow the maps `first` with `then`, in place."""
    for drug in range(2):
        for j in range(5):
            a, b = first[drug, j, 0], first[drug, j, 1]
            c, d = first[drug, j, 2], first[drug, j, 3]
            for i in range(4):
                total = a * then[drug, 0, i] + b * then[drug, 1, i]
                total += c * then[drug, 2, i] + d * then[drug, 3, i]
                first[drug, j, i] = total + (then[drug, 4, i] if j == 4 else 0.0)


@kernel
def _make_identity(maps: Floats) -> None:
    for j in range(5):
        for i in range(4):
            maps[0, j, i] = maps[1, j, i] = 1.0 if i == j else 0.0


@kernel
def _jacobian(maps: Floats) -> Floats:
    jacobian = np.zeros((STATES, STATES))
    for i in range(CURVE):
        for j in range(4):
            jacobian[i, i // 4 * 4 + j] = maps[i // 4, j, i % 4]
    for i in range(CURVE, STATES):
        jacobian[i, i] = 1.0
    return jacobian
