"""The hypnosis estimator: what its three filters share.

It notices a record that began after induction, and reports any filter's belief in the same way.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from statistics import median
from typing import Any, Protocol

import numpy as np

from estimators.belief import histogram
from estimators.hypnosis import dosing, outlook, pharmacokinetics
from estimators.hypnosis.calibration import Calibration
from estimators.hypnosis.delivery import Delivery
from estimators.hypnosis.model import STEP_S, Mixture
from estimators.hypnosis.pharmacokinetics import Body
from estimators.interface import Z90, Estimate, Floats, Reading, State, Status, Step, Summary
from estimators.spec import Setup

_VALUES = (*outlook.PRESENT, "bis_in_5min", "time_to_wake")
_REFRESH_S = 10.0
"""The forecasts cost several steps' work and change slowly, so they may be this old."""
_C50_EDGES = np.geomspace(0.8, 12.5, 16)
_C50_CENTRES = np.sqrt(_C50_EDGES[1:] * _C50_EDGES[:-1]).round(2)

# Assumed.
_AFFECTED_BIS = 90.0
_SEDATED_BIS = 80.0
_ASLEEP_BIS = 65.0
_SUSPECT_BIS = 10.0
"""A first BIS this far under the model's, with a pump that was always running, is a late start."""
_LATE_DRUG_S = 120.0
"""A pump first heard this soon after a late start is taken to have been running too."""
_UNKNOWN_WAKE_MIN = 90.0
"""How long a patient may sleep on drugs that are not on record."""
_LESSONS = 18
"""How many corrections under the drugs' effect end `learning`: three minutes, if none is missed."""
_UNEXPLAINED_BIS = 20.0
_UNEXPLAINED_ODDNESS = 14.0
"""About one simulated patient in fifty is ever this odd."""


class Filter(Protocol):
    """`kinetics` is (2, 7): each drug's typical `Kinetics`."""

    unmodelled: float
    """The variance of the log concentrations that its belief leaves out."""

    @property
    def flags(self) -> tuple[str, ...]: ...

    def start_late(self, kinetics: Floats, bis: float, drugs: tuple[bool, bool]) -> None:
        """Begin again, with unknown amounts of these drugs already given."""

    def adopt(self, kinetics: Floats) -> None:
        """Carry on with other typical kinetics."""

    def predict(self, seconds: float, doses: Floats) -> None:
        """`doses[drug]` is a bolus given first, and a rate a minute."""

    def observe(self, bis: float, points: int, scatter: float) -> None:
        """End a step, with the mean of `points` readings (perhaps none) of that variance."""

    def belief(self) -> Mixture: ...

    def save(self) -> State: ...

    def restore(self, state: State) -> None: ...


@dataclass(slots=True)
class _Memory:
    """Numbers only, so that it is saved as one array. Those that are yes or no are 1 or 0."""

    started: float = 0
    was_running: float = 0
    """Whether propofol was already running when the record began."""
    read: float = 0
    """Whether the last step had a reading."""
    last_bis: float = 0.0
    last_bis_s: float = 0.0
    last_points: float = 0
    scatter: float = 0.0
    """The variance of single readings about their neighbours."""
    misfit: float = 0.0
    """The recent mean of the BIS less the drugs' share of it."""
    oddness: float = 0.0
    lessons: float = 0
    opioids: float = 0
    propofol_given: float = 0
    late: float = 0
    drugs_assumed: float = 0
    """How many drugs the late start has allowed for, and when it first did."""
    assumed_s: float = 0.0
    refreshed_s: float = -_REFRESH_S


class Hypnosis:
    def __init__(self, setup: Setup) -> None:
        self._body, self._options = Body.of(setup.covariates), setup.options
        self._memory = _Memory(opioids=setup.options["opioids"] == "yes")
        kinetics = self._kinetics()
        self._filter = _filter(setup.filter, self._body, kinetics)
        self._delivery = Delivery(kinetics)
        extrapolated = pharmacokinetics.is_extrapolated(setup.options["propofol_model"], self._body)
        self._flags = ("covariates_out_of_range",) if extrapolated else ()
        self._calibration = Calibration()
        self._doses = np.zeros((2, 2))
        self._recent_rates: list[tuple[float, float]] = []
        self._summaries = np.zeros((len(_VALUES), 5))
        self._c50_masses = np.zeros(_C50_CENTRES.size)
        self._shape: dict[str, Any] = {}

    def update(self, step: Step) -> None:
        memory, rates = self._memory, dosing.rates_of(step)
        if not memory.started:
            memory.started, memory.late = 1, step.elapsed_s > step.duration_s
        first_dose = self._note_drugs(step, rates)
        for seconds, boluses in dosing.stretches(step):
            self._doses[0] = boluses[0], rates[0]
            self._doses[1] = boluses[1], rates[1]
            self._filter.predict(seconds, self._doses)
            self._delivery.give(seconds, boluses[0], rates[0])

        reading = step.readings.get("bis")
        if reading is None or not reading.value > 0:
            reading = Reading(0.0, points=0)
        else:
            self._delivery.judge(reading.value, step.elapsed_s - memory.last_bis_s)
            self._note_reading(step.elapsed_s, reading)
        memory.read = reading.points > 0
        self._calibration.judge(step.elapsed_s, reading.value if memory.read else None)
        restarted = bool(memory.late) and self._allow_for_earlier_doses(step)
        self._filter.observe(min(reading.value, 100.0), reading.points, memory.scatter)

        if memory.last_bis:
            belief = self._filter.belief()
            present = self._summaries[: len(outlook.PRESENT)]
            outlook.describe(belief, memory.scatter, self._filter.unmodelled, False, present)
            due = step.elapsed_s - memory.refreshed_s >= _REFRESH_S
            if due or restarted or first_dose or step.boluses:
                self._refresh(step.elapsed_s, belief)

    def estimate(self) -> Estimate:
        memory = self._memory
        if not memory.last_bis:
            return Estimate("waiting", flags=("missing_bis", *self._flags))
        values = dict(zip(_VALUES, map(Summary._make, self._summaries.tolist()), strict=True))
        flags = self._flags + self._filter.flags
        if memory.late:
            flags += ("started_after_induction",)
        strained = abs(memory.misfit) > _UNEXPLAINED_BIS or memory.oddness > _UNEXPLAINED_ODDNESS
        if strained or self._delivery.doubted:
            flags += ("unexplained_bis",)
        status: Status = "tracking" if memory.lessons >= _LESSONS else "learning"
        return Estimate(status if memory.read else "coasting", values, flags, self._shape)

    def forecast(self, plan: Sequence[Step]) -> list[Mapping[str, Summary]]:
        seconds, doses, ends = [0.0], [[(0.0, 0.0), (0.0, 0.0)]], []
        for step in plan:
            rates = dosing.rates_of(step)
            for length, boluses in dosing.stretches(step):
                seconds.append(length)
                doses.append(list(zip(boluses, rates, strict=True)))
            ends.append(len(seconds) - 1)
        course = np.empty((len(seconds), len(outlook.MOVING), 5))
        belief, variances = self._filter.belief(), (self._memory.scatter, self._filter.unmodelled)
        outlook.follow(belief, np.array(seconds), np.array(doses), *variances, course)
        return [
            dict(zip(outlook.MOVING, map(Summary._make, rows), strict=True))
            for rows in course[ends].tolist()
        ]

    def save(self) -> State:
        return {
            **self._filter.save(),
            "calibration": self._calibration.save(),
            "delivery": self._delivery.save(),
            "memory": np.array(astuple(self._memory), dtype=float),
            "recent_rates": np.array(self._recent_rates, dtype=float).reshape(-1, 2),
            "summaries": self._summaries.copy(),
            "c50_masses": self._c50_masses.copy(),
        }

    def restore(self, state: State) -> None:
        self._filter.restore(state)
        self._calibration.restore(state["calibration"])
        self._memory = _Memory(*state["memory"].tolist())
        self._delivery.adopt(self._kinetics())
        self._delivery.restore(state["delivery"])
        self._recent_rates = [(first, second) for first, second in state["recent_rates"].tolist()]
        self._summaries[:] = state["summaries"]
        self._set_shape(state["c50_masses"].copy())

    def _kinetics(self) -> Floats:
        body, options, opioids = self._body, self._options, bool(self._memory.opioids)
        return np.array(
            [
                pharmacokinetics.propofol(options["propofol_model"], body, opioids),
                pharmacokinetics.remifentanil(options["remifentanil_model"], body),
            ]
        )

    def _note_drugs(self, step: Step, rates: tuple[float, float]) -> bool:
        """Returns whether the step has the first propofol."""
        memory, minute = self._memory, 60 // STEP_S
        self._recent_rates += [rates] * min(minute, max(1, round(step.duration_s / STEP_S)))
        del self._recent_rates[:-minute]
        if not memory.opioids and self._options["opioids"] == "auto":
            memory.opioids = dosing.gives(step, "remifentanil")
            if memory.opioids:
                self._filter.adopt(self._kinetics())
                self._delivery.adopt(self._kinetics())
        if memory.propofol_given or not dosing.gives(step, "propofol"):
            return False
        memory.propofol_given, memory.was_running = 1, step.elapsed_s - step.duration_s <= 10
        return True

    def _note_reading(self, elapsed_s: float, reading: Reading) -> None:
        memory, bis = self._memory, min(reading.value, 100.0)
        if not memory.last_bis:
            expected = np.empty((1, 5))
            outlook.describe(self._filter.belief(), 0.0, 0.0, True, expected)
            mean, sd = expected[0, :2].tolist()
            margin = min(2 * sd, _SUSPECT_BIS) if memory.was_running else 2 * sd
            memory.late = memory.late or bis < min(_SEDATED_BIS, mean - margin)
        elif elapsed_s - memory.last_bis_s <= 3 * STEP_S:
            sample = (bis - memory.last_bis) ** 2 / (1 / reading.points + 1 / memory.last_points)
            memory.scatter += (min(sample, 4 + 9 * memory.scatter) - memory.scatter) / 60
        if not memory.propofol_given and max(bis, memory.last_bis) < _ASLEEP_BIS:
            memory.late = 1
        elif memory.late and bis > _AFFECTED_BIS:
            # Awake after all: the low readings were the sensor settling.
            if not memory.drugs_assumed:
                memory.late = 0
            elif not memory.propofol_given and elapsed_s <= memory.assumed_s + _LATE_DRUG_S:
                memory.late = memory.drugs_assumed = 0
                self._filter.start_late(self._kinetics(), bis, (False, False))
        memory.last_bis, memory.last_bis_s, memory.last_points = bis, elapsed_s, reading.points

    def _allow_for_earlier_doses(self, step: Step) -> bool:
        """Widen the belief, once the record has a BIS and shows which drugs are in use."""
        memory = self._memory
        fresh = memory.last_bis and step.elapsed_s - memory.last_bis_s <= _LATE_DRUG_S
        if not (fresh and (memory.propofol_given or "propofol" in step.rates)):
            return False
        drugs = (True, "remifentanil" in step.rates)
        if not memory.drugs_assumed:
            memory.assumed_s = step.elapsed_s
        elif sum(drugs) <= memory.drugs_assumed or step.elapsed_s > memory.assumed_s + _LATE_DRUG_S:
            return False
        memory.drugs_assumed, memory.lessons, memory.misfit = sum(drugs), 0, 0.0
        self._filter.start_late(self._kinetics(), memory.last_bis, drugs)
        return True

    def _refresh(self, elapsed_s: float, belief: Mixture) -> None:
        memory, summaries = self._memory, self._summaries
        held = [[(0.0, median(rates)) for rates in zip(*self._recent_rates, strict=True)]]
        ahead = summaries[None, -2:-1]
        outlook.follow(belief, np.array([300.0]), np.array(held), memory.scatter, 0.0, ahead)
        summaries[-2] = self._calibration.issue(elapsed_s + 300, Summary(*summaries[-2].tolist()))
        outlook.time_to_wake(belief, summaries[-1])
        if memory.late and not memory.drugs_assumed:
            # Asleep on nothing that is on record: the belief knows only that disturbances fade.
            middle, latest = summaries[-1, 3], max(summaries[-1, 4], _UNKNOWN_WAKE_MIN)
            summaries[-1] = 0.3 * latest + 0.4 * middle, latest / (2 * Z90), 0.0, middle, latest
        self._set_shape(outlook.c50_masses(belief, _C50_EDGES))
        if memory.last_bis_s > memory.refreshed_s:
            disturbance, memory.oddness = outlook.strain(belief)
            misfit = memory.last_bis - float(summaries[0, 0]) + disturbance
            fade = math.exp(-(elapsed_s - memory.refreshed_s) / 60)
            memory.misfit = misfit + fade * (memory.misfit - misfit)
            memory.lessons += bool(memory.propofol_given) and memory.last_bis < _AFFECTED_BIS
        memory.refreshed_s = elapsed_s

    def _set_shape(self, masses: Floats) -> None:
        self._c50_masses = masses
        self._shape = {"c50_propofol": histogram("C50 of propofol", "ug/mL", _C50_CENTRES, masses)}


def _filter(name: str, body: Body, kinetics: Floats) -> Filter:
    if name == "mekf":
        from estimators.hypnosis.mekf import Mekf

        return Mekf(kinetics)
    if name == "mhe":
        from estimators.hypnosis.mhe import Mhe

        return Mhe(kinetics)
    from estimators.hypnosis.bayes import Bayes

    return Bayes(body, kinetics)
