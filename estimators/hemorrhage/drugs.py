"""Noticing that a drug which moves the pressure has just been changed. All figures are assumed."""

import math

import numpy as np

from estimators.interface import Floats, Step

DRUGS = ("propofol", "remifentanil", "phenylephrine", "norepinephrine", "nitroprusside")

SETTLING_S = 900.0
"""How long the pressure may go on answering a change."""
MATERIAL = 0.15
"""The smallest change that counts, as a share of the larger rate."""
USUAL_LAG_S = 1800.0
JITTER_LAG_S = 600.0


def no_history() -> Floats:
    """For each drug: its last rate (negative before the first step), usual rate and jitter."""
    return np.tile([-1.0, 0.0, 0.0], (len(DRUGS), 1))


def dose_changed(history: Floats, step: Step) -> bool:
    """Whether this step has a bolus or a material change of rate. Updates `history`.

    A target-controlled pump changes its rate all the time, so a change must also stand out from
    the pump's own jitter. What is running at the first step is taken to have been steady.
    """
    changed = any(bolus.drug in DRUGS and bolus.amount > 0 for bolus in step.boluses)
    for row, (last, usual, jitter) in enumerate(history.tolist()):
        rate = step.rates.get(DRUGS[row], 0.0)
        if rate == last == usual and not jitter:
            continue
        if last < 0:
            history[row] = rate, rate, 0.0
            continue
        if _difference(rate, usual) > MATERIAL + 2 * jitter:
            changed, usual = True, rate
        else:
            usual += (rate - usual) * -math.expm1(-step.duration_s / USUAL_LAG_S)
        # Capped, so that only repeated changes count as jitter and one large change does not.
        moved = min(_difference(rate, last), 2 * jitter + 0.1)
        jitter += (moved - jitter) * -math.expm1(-step.duration_s / JITTER_LAG_S)
        history[row] = rate, usual, jitter
    return changed


def _difference(one: float, other: float) -> float:
    return abs(one - other) / max(one, other, 1e-9)
