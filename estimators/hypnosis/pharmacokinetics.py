"""Published three-compartment models of propofol and remifentanil, from a patient's covariates.

>>> patient = Body(age=35, female=False, height_cm=170, weight_kg=70)
>>> round(eleveld_propofol(patient, opioids=False).cl, 2)
1.79
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from estimators.spec import Covariates, SetupError

PROPOFOL_MODELS = ("eleveld", "schnider", "marsh", "modified_marsh")
REMIFENTANIL_MODELS = ("eleveld", "minto")
ADULT_AGE = 16


class Kinetics(NamedTuple):
    """Volumes in L, clearances in L/min, and the effect site's rate constant in 1/min."""

    v1: float
    v2: float
    v3: float
    cl: float
    q2: float
    q3: float
    ke0: float


PROPOFOL_VARIANCES = Kinetics(0.610, 0.565, 0.597, 0.265, 0.346, 0.209, 0.702)
"""Of each parameter's logarithm, between patients (Eleveld 2018)."""
REMIFENTANIL_VARIANCES = Kinetics(0.104, 0.115, 0.810, 0.0197, 0.0547, 0.285, 0.947)
"""Likewise (Eleveld 2017)."""


@dataclass(frozen=True)
class Body:
    age: float
    female: bool
    height_cm: float
    weight_kg: float

    @classmethod
    def of(cls, known: Covariates) -> "Body":
        """Raises `SetupError` for covariates that cannot be a person's."""
        age, height, weight = known.age, known.height_cm, known.weight_kg
        if age is None or known.sex is None or height is None or weight is None:
            raise SetupError("hypnosis needs the patient's age, sex, height_cm and weight_kg")
        for name, value, low, high in (
            ("age", age, 0, 120),
            ("height_cm", height, 30, 250),
            ("weight_kg", weight, 0.5, 400),
        ):
            if not low <= value <= high:
                raise SetupError(f"hypnosis needs {name} from {low} to {high}, not {value:g}")
        body = cls(age, known.sex == "female", height, weight)
        if not 5 <= body.bmi <= 150:
            raise SetupError(
                f"height_cm and weight_kg give a body mass index of {body.bmi:.0f}; check the units"
            )
        return body

    @property
    def bmi(self) -> float:
        return self.weight_kg / (self.height_cm / 100) ** 2

    @property
    def size(self) -> float:
        """Al-Sallami's fat-free mass, relative to that of a man of 35 years, 170 cm and 70 kg."""
        if self.female:
            maturity, divisor = 1.11 - 0.11 * _sigmoid(self.age, 7.1, 1.1), 8780 + 244 * self.bmi
        else:
            maturity, divisor = 0.88 + 0.12 * _sigmoid(self.age, 13.4, 12.7), 6680 + 216 * self.bmi
        return maturity * 9270 * self.weight_kg / divisor / 54.475

    @property
    def lean_mass_kg(self) -> float:
        """James's formula."""
        linear, square = (1.07, 148) if self.female else (1.10, 128)
        return linear * self.weight_kg - square * (self.weight_kg / self.height_cm) ** 2

    def ageing(self, per_year: float) -> float:
        return math.exp(per_year * (self.age - 35))


def eleveld_propofol(body: Body, opioids: bool) -> Kinetics:
    """Eleveld and others 2018, Br J Anaesth 120:942, for arterial concentrations."""
    weight = body.weight_kg / 70
    weeks, reference_weeks = 52 * body.age + 40, 52 * 35 + 40
    maturity = _sigmoid(weeks, 68.3, 1)
    opioid_years = body.age if opioids else 0.0
    v2 = 25.5 * weight * body.ageing(-0.0156)
    v3 = 273 * body.size * math.exp(-0.0138 * opioid_years)
    cl = (2.10 if body.female else 1.79) * weight**0.75 * math.exp(-0.00286 * opioid_years)
    return Kinetics(
        v1=6.28 * _sigmoid(body.weight_kg, 33.6, 1) / _sigmoid(70, 33.6, 1),
        v2=v2,
        v3=v3,
        cl=cl * _sigmoid(weeks, 42.3, 9.06) / _sigmoid(reference_weeks, 42.3, 9.06),
        q2=1.75 * (v2 / 25.5) ** 0.75 * (1 + 1.30 * (1 - maturity)),
        q3=1.11 * (v3 / 273) ** 0.75 * maturity / _sigmoid(reference_weeks, 68.3, 1),
        ke0=0.146 * weight**-0.25,
    )


def eleveld_remifentanil(body: Body) -> Kinetics:
    """Eleveld and others 2017, Anesthesiology 126:1005."""
    fertile = _sigmoid(body.age, 12, 6) * (1 - _sigmoid(body.age, 45, 6))
    sex = 1 + 0.470 * fertile if body.female else 1.0
    maturity = _sigmoid(body.weight_kg, 2.88, 2) / _sigmoid(70, 2.88, 2)
    v2 = 8.82 * body.size * body.ageing(-0.00327) * sex
    v3 = 5.03 * body.size * body.ageing(-0.0315) * math.exp(-0.0260 * (body.weight_kg - 70))
    return Kinetics(
        v1=5.81 * body.size * body.ageing(-0.00554),
        v2=v2,
        v3=v3,
        cl=2.58 * body.size**0.75 * maturity * sex * body.ageing(-0.00327),
        q2=1.72 * (v2 / 8.82) ** 0.75 * body.ageing(-0.00554) * sex,
        q3=0.124 * (v3 / 5.03) ** 0.75 * body.ageing(-0.00554),
        ke0=1.09 * body.ageing(-0.0289),
    )


def schnider(body: Body) -> Kinetics:
    """Propofol, as in pumps that name Schnider."""
    years, lean = body.age - 53, body.lean_mass_kg - 59
    cl = 1.89 + 0.0456 * (body.weight_kg - 77) - 0.0681 * lean + 0.0264 * (body.height_cm - 177)
    return Kinetics(4.27, 18.9 - 0.391 * years, 238, cl, 1.29 - 0.024 * years, 0.836, 0.456)


def marsh(body: Body, ke0: float = 0.26) -> Kinetics:
    """Propofol, as in pumps that name Marsh, with the Diprifusor's ke0 unless given another."""
    v1 = 0.228 * body.weight_kg
    q2, q3 = 0.112 * v1, 0.0419 * v1
    return Kinetics(v1, q2 / 0.055, q3 / 0.0033, 0.119 * v1, q2, q3, ke0)


def minto(body: Body) -> Kinetics:
    """Remifentanil, as in pumps that name Minto."""
    years, lean = body.age - 40, body.lean_mass_kg - 55
    return Kinetics(
        v1=5.1 - 0.0201 * years + 0.072 * lean,
        v2=9.82 - 0.0811 * years + 0.108 * lean,
        v3=5.42,
        cl=2.6 - 0.0162 * years + 0.0191 * lean,
        q2=2.05 - 0.0301 * years,
        q3=0.076 - 0.00113 * years,
        ke0=0.595 - 0.007 * years,
    )


def propofol(model: str, body: Body, opioids: bool) -> Kinetics:
    """The named model's typical values, or `SetupError` where it does not hold."""
    if model == "eleveld":
        return eleveld_propofol(body, opioids)
    if model == "schnider":
        return _checked(model, body, schnider(body), uses_lean_mass=True)
    kinetics = marsh(body, 1.21) if model == "modified_marsh" else marsh(body)
    return _checked(model, body, kinetics, uses_lean_mass=False)


def remifentanil(model: str, body: Body) -> Kinetics:
    """The named model's typical values, or `SetupError` where it does not hold."""
    if model == "eleveld":
        return eleveld_remifentanil(body)
    return _checked(model, body, minto(body), uses_lean_mass=True)


def is_extrapolated(propofol_model: str, body: Body) -> bool:
    """Whether the patient is unlike those that the models were fitted to.

    The upper limits are those of Eleveld's propofol data. The others are assumed: the BIS does
    not follow adult curves in infancy, and Marsh's volumes grow with fat as with muscle.
    """
    heaviest_bmi = 35 if propofol_model.endswith("marsh") else 53
    return not (1 <= body.age <= 88 and body.weight_kg <= 160 and 12 <= body.bmi <= heaviest_bmi)


def _checked(model: str, body: Body, kinetics: Kinetics, uses_lean_mass: bool) -> Kinetics:
    turning_bmi = 36 if body.female else 43
    if body.age < ADULT_AGE:
        fault = f"is for adults, aged {ADULT_AGE} or more"
    elif uses_lean_mass and body.bmi > turning_bmi:
        fault = f"fails above a body mass index of {turning_bmi}, where its lean mass falls"
    elif min(kinetics) <= 0:
        fault = "gives a volume or a clearance below zero at this age and size"
    else:
        return kinetics
    raise SetupError(f"the {model} model {fault}; choose eleveld")


def _sigmoid(x: float, half: float, slope: float) -> float:
    return math.pow(x, slope) / (math.pow(x, slope) + math.pow(half, slope))
