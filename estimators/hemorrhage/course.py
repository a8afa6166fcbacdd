"""The model run forward under known bleeding and infusion."""

import numpy as np

from estimators.compiled import kernel
from estimators.hemorrhage import model
from estimators.interface import Floats

SIGNALS = ("map", "hematocrit", "cardiac_output", "blood_volume")


@kernel
def course(bodies: Floats, minutes: Floats, fluid: Floats, bleeding: Floats) -> Floats:
    """Advance the bodies, in place, through m steps with rates in mL/min.

    Returns `SIGNALS` at the end of each step, in mmHg, %, L/min and L: shape (4, m, bodies).
    """
    count = bodies.shape[1]
    signals = np.empty((4, minutes.size, count))
    for step in range(minutes.size):
        for i in range(count):
            bodies[model.BLEEDING, i] = bleeding[step] / 1000.0
        model.circulate(bodies, fluid[step] / 1000.0, minutes[step], 0.0)
        for i in range(count):
            signals[0, step, i] = model.pressure(bodies, i)
            signals[1, step, i] = 100.0 * bodies[model.H0, i] * model.dilution(bodies, i)
            signals[2, step, i] = model.cardiac_output(bodies, i)
            signals[3, step, i] = model.volume(bodies, i)
    return signals
