"""Learning the sensitivity from a bolus.

A bolus arrives all at once, at a time that is known only to some seconds, and no normal belief can
carry that step by step. So while one is on its way the effect is left free to follow the readings.
Once it has arrived, the effect is tied back to the doses that caused it.
"""

import math

import numpy as np

from estimators.filters.cubature import condition
from estimators.map_response.banks import disturb
from estimators.map_response.model import (
    DELAY,
    EFFECT,
    HISTORY_S,
    LOG_LAG,
    SENSITIVITY,
    STATES,
    Bank,
)

SPREAD_S = 25.0
"""How long after its delay the last of a bolus may arrive (assumed)."""
_AGES_S = np.arange(HISTORY_S) + 0.5


def await_bolus(bank: Bank, ug: float) -> None:
    """Allow for part of a bolus to have arrived since the last reading."""
    gain = max(bank.means[SENSITIVITY] @ bank.weights, 0.3 * bank.prior[0, SENSITIVITY])
    rise = 60 * ug * gain / math.exp(bank.means[LOG_LAG] @ bank.weights)
    disturb(bank, EFFECT, 0.0, (0.25 * rise) ** 2)


def tie_effect_to_doses(bank: Bank, age_s: float) -> None:
    """Condition on x = K g(delay, T), where g is the response to the doses with unit K."""
    mean = bank.means @ bank.weights
    doses, lag_s = np.diff(bank.given), math.exp(mean[LOG_LAG])
    arrived = (_AGES_S - mean[DELAY] - age_s) / lag_s
    # Measured from the present rate, which is taken to have held before the history too.
    rate = 60 * doses[0]
    parts = np.where(arrived > 0, (60 * doses - rate) / lag_s * np.exp(-np.abs(arrived)), 0.0)
    passing = mean[SENSITIVITY] * parts.sum()

    gradient = np.zeros(STATES)
    gradient[EFFECT], gradient[SENSITIVITY] = 1.0, -(rate + parts.sum())
    gradient[DELAY] = -passing / lag_s
    gradient[LOG_LAG] = -mean[SENSITIVITY] * (parts @ (arrived - 1))
    at_mean = mean[EFFECT] + gradient[SENSITIVITY] * mean[SENSITIVITY]
    innovations = -at_mean - gradient @ (bank.means - mean[:, None])
    # What a straight line in log T misses, and a tenth for what the model does.
    lag_variance = (bank.roots[LOG_LAG] ** 2).sum(axis=0)
    noise = passing**2 * (0.1**2 + 0.25 * lag_variance) + 0.3**2
    condition(bank.means, bank.roots, gradient, innovations, noise)
