"""All the bank's work on a step, as one compiled call."""

import math

from estimators.compiled import kernel
from estimators.oxygenation.bank import Bank, Moments, predict, read_out, summarise
from estimators.oxygenation.measurements import observe_spo2

STEP_S = 5.0


@kernel
def track(
    bank: Bank,
    inputs: tuple[float, float, float, float, float, float],
    most_parts: int,
    spo2: float,
    noise_variance: float,
    interval_s: float,
) -> tuple[float, Moments]:
    """Predict, then correct if `spo2` is not NaN. Returns the innovation and the bank's summary.

    `inputs` are FiO2, ventilation, the duration and the three drifts that `predict` takes. A long
    step is crossed in at most `most_parts`. `interval_s` is the time since the last SpO2.
    """
    fio2, ventilation, duration_s = inputs[:3]
    parts = 1 if math.isinf(duration_s) else math.ceil(min(duration_s / STEP_S, most_parts))
    for _ in range(parts):
        drift = (inputs[3] / parts, inputs[4] / parts, inputs[5] / parts)
        predict(bank, fio2, ventilation, duration_s / parts, drift)
    innovation = 0.0 if math.isnan(spo2) else observe_spo2(bank, spo2, noise_variance, interval_s)
    read_out(bank)
    return innovation, summarise(bank)
