"""A case as the model sees it: a table of events, in minutes and micrograms per kilogram.

A row means: infuse at RATE for MINUTES, give BOLUS, add UNRECORDED drug to the body, then take
READING, whose noise has the SD NOISE. A NOISE of zero means that there is no reading.
"""

import numpy as np

from estimators.blockade.priors import DRUGS
from estimators.interface import Floats, Reading, Step

MINUTES, RATE, BOLUS, UNRECORDED, READING, NOISE = range(6)
COLUMNS = 6
_MOST = 1e9
"""Any dose beyond this is as absurd as this, which keeps the arithmetic finite."""


def drugs_given(step: Step) -> list[str]:
    boluses = {bolus.drug for bolus in step.boluses if bolus.amount > 0}
    return [drug for drug in DRUGS if drug in boluses or step.rates.get(drug, 0.0) > 0]


def events(
    step: Step, weight_kg: float, reading: Reading | None = None, noise_sd: float = 1.0
) -> list[list[float]]:
    """A step's rows, cut at each bolus and at the reading. The two drugs add up by mass."""
    per_kg = 1000.0 / weight_kg
    rate = min(sum(step.rates.get(drug, 0.0) for drug in DRUGS) * per_kg / 60.0, _MOST)
    moments = [
        (bolus.age_s, min(bolus.amount * per_kg, _MOST), 0.0, 0.0)
        for bolus in step.boluses
        if bolus.drug in DRUGS
    ]
    if reading is not None:
        moments.append((reading.age_s, 0.0, reading.value, noise_sd))
    rows, left_s = [], step.duration_s
    for age_s, bolus, value, noise in sorted(moments, reverse=True):
        age_s = min(max(age_s, 0.0), left_s)
        rows.append([(left_s - age_s) / 60.0, rate, bolus, 0.0, value, noise])
        left_s = age_s
    if left_s > 0 or not rows:
        rows.append([left_s / 60.0, rate, 0.0, 0.0, 0.0, 0.0])
    return rows


def extended(table: Floats, rows: list[list[float]]) -> Floats:
    """A new table with `rows` at its end. A stretch in which nothing happened takes no row."""
    if len(table):
        minutes, rate, bolus, unrecorded, _, noise = table[-1].tolist()
        if not (bolus or unrecorded or noise) and abs(rate - rows[0][RATE]) <= 1e-9 * rate:
            table, rows = table[:-1], [[minutes + rows[0][MINUTES], *rows[0][1:]], *rows[1:]]
    return np.concatenate((table, rows))
