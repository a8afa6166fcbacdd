"""Patients simulated by SciPy's matrix exponential, apart from the code under test."""

import numpy as np
from scipy.linalg import expm

from estimators.blockade.spec import SPEC
from estimators.interface import Bolus, Reading, Step
from estimators.spec import Covariates

WEIGHT_KG = 70.0


def build(population=None):
    return SPEC.build(SPEC.setup(covariates=Covariates(weight_kg=WEIGHT_KG), population=population))


def system(alpha):
    """The state matrix, with the infusion as a fourth state that stays constant."""
    return alpha * np.array([[-10, 0, 0, 10], [4, -4, 0, 0], [0, 1, -1, 0], [0, 0, 0, 0]])


def patient(
    minutes,
    *,
    alpha=0.04,
    gamma=2.7,
    c50=lambda minute: 3.2425,
    boluses=((0, 500),),
    infusion=0.0,
    every=1,
    noise_sd=3.0,
    seed=0,
    signal="twitch",
    drug="atracurium",
):
    """Steps of 20 s, and the true response at the end of each. Boluses are (minute, ug/kg)."""
    random, transition = np.random.default_rng(seed), expm(system(alpha) / 3)
    state, steps, truth = np.array([0, 0, 0, infusion]), [], []
    doses = {minute * 3 + 1: dose for minute, dose in boluses}
    for k in range(minutes * 3 + 1):
        if k:
            state = transition @ (state + np.array([10 * alpha * doses.get(k, 0), 0, 0, 0]))
        truth.append(100 / (1 + (state[2] / c50(k / 3)) ** gamma))
        reading = Reading(truth[-1] + noise_sd * random.normal())
        steps.append(
            Step(
                20.0 * k,
                20.0 if k else 0.0,
                {signal: reading} if k % every == 0 else {},
                {drug: infusion * WEIGHT_KG * 60 / 1000},
                (Bolus(drug, doses[k] * WEIGHT_KG / 1000, 20.0),) if k in doses else (),
            )
        )
    return steps, np.array(truth)


def fed(steps, estimator=None):
    estimator = estimator or build()
    for step in steps:
        estimator.update(step)
    return estimator


def estimates(steps):
    estimator = build()
    return [fed([step], estimator).estimate() for step in steps]
