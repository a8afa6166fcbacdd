"""The catalogue of signals: their kinds, their units, and the values that can be real."""

import math
from dataclasses import dataclass
from typing import Literal

Kind = Literal["wave", "reading", "setting", "rate", "bolus"]
BOLUS_SUFFIX = "_bolus"
MIN_WAVE_RATE_HZ = 20.0


@dataclass(frozen=True)
class Signal:
    """A setting or a rate holds until it is changed. Rates from different sources add up."""

    name: str
    kind: Kind
    unit: str
    label: str
    low: float = 0.0
    high: float = math.inf
    """A measurement outside low to high is stored, flagged and kept from the filters (assumed)."""
    most: float = math.inf
    """A dose above this is probably a wrong unit or a slipped key (assumed). It advises nothing."""


_MEASURED = (
    Signal("abp", "wave", "mmHg", "Arterial pressure", 0, 300),
    Signal("map", "reading", "mmHg", "Mean arterial pressure", 10, 220),
    Signal("nibp_map", "reading", "mmHg", "Cuff mean pressure", 10, 220),
    Signal("heart_rate", "reading", "/min", "Heart rate", 0, 350),
    Signal("bis", "reading", "", "BIS", 0, 100),
    Signal("bis_sqi", "reading", "%", "BIS signal quality", 0, 100),
    Signal("spo2", "reading", "%", "SpO2", 20, 100),
    Signal("svo2", "reading", "%", "SvO2", 2, 100),
    Signal("hematocrit", "reading", "%", "Haematocrit", 3, 80),
    Signal("twitch", "reading", "%", "Twitch height", -20, 200),
    Signal("tof_ratio", "reading", "%", "Train-of-four ratio", -20, 200),
    Signal("tof_count", "reading", "", "Train-of-four count", 0, 4),
    Signal("post_tetanic_count", "reading", "", "Post-tetanic count", 0, 30),
    Signal("cardiac_output", "reading", "L/min", "Cardiac output", 0.2, 30),
    Signal("hemoglobin", "reading", "g/dL", "Haemoglobin", 1.5, 26),
    Signal("fio2", "setting", "%", "FiO2", 5, 100),
    Signal("minute_ventilation", "setting", "L/min", "Minute ventilation", 0, 100),
    Signal("bleeding_rate", "rate", "mL/min", "Known bleeding rate"),
)
# Name, unit of its rate, the most of that rate, and the most of a bolus.
_DRUGS = (
    ("propofol", "mg/h", 30_000, 1_000),
    ("remifentanil", "ug/h", 60_000, 2_000),
    ("atracurium", "mg/h", 5_000, 500),
    ("rocuronium", "mg/h", 10_000, 500),
    ("phenylephrine", "ug/min", 5_000, 5_000),
    ("norepinephrine", "ug/min", 1_000, 1_000),
    ("nitroprusside", "ug/min", 3_000, 2_000),
    ("fluid", "mL/min", 2_000, 10_000),
)
_INFUSED = (Signal(name, "rate", unit, name.title(), most=most) for name, unit, most, _ in _DRUGS)
_BOLUSES = (
    Signal(name + BOLUS_SUFFIX, "bolus", unit.split("/")[0], f"{name.title()} bolus", most=most)
    for name, unit, _, most in _DRUGS
)

SIGNALS = {signal.name: signal for signal in (*_MEASURED, *_INFUSED, *_BOLUSES)}
