"""What the estimator remembers beside its bank: the last of each input, and how old it is."""

import math
from dataclasses import dataclass

from estimators.oxygenation.tuning import TUNING


@dataclass(slots=True)
class Memory:
    """Saturations and FiO2 are fractions, and ventilation is in mL/s. NaN is "not known"."""

    fio2: float = math.nan
    ventilation: float = math.nan
    spo2: float = math.nan
    """The mean of about the last minute."""
    svo2: float = math.nan
    log_output: float = math.nan
    log_capacity: float = math.nan
    spo2_age_s: float = math.inf
    svo2_age_s: float = math.inf
    output_age_s: float = math.inf
    capacity_age_s: float = math.inf
    spo2_misfit: float = 0.0
    spo2_lasting_misfit: float = 0.0
    svo2_misfit: float = 0.0
    hypoxaemia: float = 0.0
    """The depth of it that cardiac output has been taken to answer."""
    calibrations: float = 0.0
    output_interval_s: float = math.inf
    """Between the last two readings of cardiac output."""

    @property
    def output_is_measured(self) -> bool:
        """A continuous monitor that has stopped is missed sooner than an occasional reading."""
        overdue_s = max(3 * self.output_interval_s, TUNING.least_measured_s)
        return self.output_age_s <= min(overdue_s, TUNING.measured_s)

    def wait(self, duration_s: float) -> None:
        self.spo2_age_s += duration_s
        self.svo2_age_s += duration_s
        self.output_age_s += duration_s
        self.capacity_age_s += duration_s

    def note_innovation(self, innovation: float) -> None:
        self.spo2_misfit += (innovation - self.spo2_misfit) / 5
        self.spo2_lasting_misfit += (innovation - self.spo2_lasting_misfit) / 40

    def drifted(self) -> tuple[float, float, float]:
        """The variances of consumption, output and capacity since each was last accounted for."""
        return (
            TUNING.consumption_drift.variance(self.svo2_age_s),
            TUNING.cardiac_output_drift.variance(min(self.svo2_age_s, self.output_age_s)),
            TUNING.hemoglobin_drift.variance(min(self.svo2_age_s, self.capacity_age_s)),
        )
