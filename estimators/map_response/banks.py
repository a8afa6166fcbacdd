"""Setting up a bank: at the first step, and again when another drug is to be followed."""

import math

import numpy as np

from estimators.filters.cubature import add_noise, condition
from estimators.map_response.hypotheses import OFFSETS, OWN_SD, SHARES
from estimators.map_response.model import (
    CUFF,
    DELAY,
    EFFECT,
    FADING_S,
    GROUP,
    HISTORY_S,
    LEVEL,
    LINE,
    LOG_LAG,
    SENSITIVITY,
    SETTLED_DELAY,
    SLOPE,
    STATES,
    SWING,
    WANDERING,
    Bank,
)
from estimators.map_response.priors import TUNING, WANDERS, Drug

PAPER_DELAYS_S = np.arange(0.0, 101.0, 10.0)


def new_bank(paper: bool, noise_sd: float) -> Bank:
    """A bank that knows only the baseline's prior. The paper's has one group, of fixed delays."""
    shares = np.full(PAPER_DELAYS_S.size, 1.0) if paper else SHARES
    wanders = WANDERS[:1] if paper else WANDERS
    weights = np.outer([each.weight for each in wanders], shares).ravel()
    weights /= weights.sum()
    m = weights.size
    drift = np.zeros((STATES, m))
    drift[[DELAY, SETTLED_DELAY]] = 0.0 if paper else TUNING.delay_drift_s**2 / 60
    drift[LOG_LAG] = TUNING.log_lag_drift**2 / 60
    drift[SENSITIVITY] = TUNING.sensitivity_drift**2 / 60
    drift[EFFECT] = TUNING.effect_drift**2 / 60
    drift[LEVEL] = np.repeat([each.level**2 / 120 for each in wanders], shares.size)
    drift[SWING] = np.repeat([each.swing**2 for each in wanders], shares.size)
    drift[SLOPE] = np.repeat([(each.slope / 60) ** 2 for each in wanders], shares.size)

    means, roots = np.zeros((STATES, m)), np.zeros((STATES, STATES, m))
    means[LEVEL], roots[LEVEL, LEVEL] = TUNING.baseline, TUNING.baseline_sd
    swing_s, slope_s = FADING_S[np.arange(m) // GROUP].T
    trend_share = swing_s**2 * slope_s / (swing_s + slope_s)
    roots[SWING, SWING] = np.sqrt(drift[SWING] + trend_share * drift[SLOPE])
    roots[SLOPE, SLOPE] = np.sqrt(drift[SLOPE])
    noise = np.zeros((4, m))
    noise[WANDERING] = 1.0
    noise[LINE], noise[CUFF] = (noise_sd or TUNING.line_noise_sd) ** 2, TUNING.cuff_noise_sd**2
    given, prior = np.zeros(HISTORY_S + 1), np.zeros((2, STATES))
    return Bank(means, roots, np.log(weights), weights, noise, given, drift, prior)


def follow(bank: Bank, drug: Drug, paper: bool, rate: float, seen: bool) -> None:
    """Start the drug's states from their priors, and keep what is known of the pressure.

    `rate` is one that was found running, since an unknown time. If the pressure has been `seen`,
    whatever that rate contributes is already part of it.
    """
    means, roots = bank.means, bank.roots
    groups = 1 if paper else bank.weights.size // GROUP
    if seen:
        means[LEVEL] += means[EFFECT]
        roots[LEVEL] += roots[EFFECT]
    own = [DELAY, LOG_LAG, SENSITIVITY, EFFECT, SETTLED_DELAY]
    kept = [LEVEL, SWING, SLOPE]
    # Fold the old drug's share of the baseline's uncertainty into the baseline's own columns.
    baseline = np.zeros_like(roots)
    baseline[: len(kept)] = roots[kept]
    add_noise(baseline, np.zeros_like(means))
    roots[:] = 0.0
    roots[np.ix_(kept, kept)] = baseline[: len(kept), : len(kept)]
    means[own] = 0.0

    settled, extra = drug.settled_delay_s, drug.extra_delay_s
    delay_sd = math.hypot(settled.sd, extra.sd)
    if paper:
        means[DELAY] = means[SETTLED_DELAY] = PAPER_DELAYS_S
    else:
        offsets, shared = np.tile(OFFSETS, groups), settled.sd**2 / delay_sd
        means[DELAY] = settled.mean + extra.mean + offsets * delay_sd
        means[SETTLED_DELAY] = settled.mean + offsets * shared
        roots[DELAY, DELAY], roots[SETTLED_DELAY, DELAY] = OWN_SD * delay_sd, OWN_SD * shared
        roots[SETTLED_DELAY, SETTLED_DELAY] = math.sqrt(settled.sd**2 - shared**2)
    means[LOG_LAG], roots[LOG_LAG, LOG_LAG] = math.log(drug.lag_s), TUNING.log_lag_sd
    means[SENSITIVITY], roots[SENSITIVITY, SENSITIVITY] = drug.sensitivity
    means[EFFECT], roots[EFFECT] = rate * means[SENSITIVITY], rate * roots[SENSITIVITY]
    roots[EFFECT, EFFECT] = unsettled_sd(drug, rate)
    if seen:
        means[LEVEL] -= means[EFFECT]
        roots[LEVEL] -= roots[EFFECT]
    if rate:
        # The baseline cannot be just anything, so a high rate means a low sensitivity.
        gradient = np.eye(STATES)[LEVEL] + np.eye(STATES)[SWING]
        noise = np.full_like(bank.weights, drug.baseline.sd**2)
        condition(means, roots, gradient, drug.baseline.mean - gradient @ means, noise)

    totals = np.maximum(bank.weights.reshape(groups, -1).sum(axis=1), 1e-30)
    shares = np.full(PAPER_DELAYS_S.size, 1 / PAPER_DELAYS_S.size) if paper else SHARES
    bank.weights[:] = np.outer(totals, shares).ravel()
    bank.log_weights[:] = np.log(bank.weights)
    bank.given[:] = rate / 60 * np.arange(HISTORY_S + 1)
    bank.prior[0, SENSITIVITY] = drug.sensitivity.mean
    bank.prior[1] = math.inf
    bank.prior[1, [DELAY, SETTLED_DELAY]] = delay_sd**2
    bank.prior[1, LOG_LAG] = TUNING.log_lag_sd**2
    bank.prior[1, SENSITIVITY] = drug.sensitivity.sd**2
    bank.prior[1, LEVEL] = TUNING.baseline_sd**2


def unsettled_sd(drug: Drug, rate: float) -> float:
    """How far from its full effect a rate may be that was found running, in mmHg (assumed)."""
    return min(0.8 * abs(rate) * drug.sensitivity.mean, 15.0)


def disturb(bank: Bank, state: int, change: float, variance: float) -> None:
    """Move one state by an uncertain amount."""
    noise = np.zeros_like(bank.means)
    noise[state] = variance
    bank.means[state] += change
    add_noise(bank.roots, noise)
