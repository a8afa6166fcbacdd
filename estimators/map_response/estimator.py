"""The estimator: it feeds steps to the bank, and says what the bank believes and how firmly."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from estimators.belief import histogram
from estimators.interface import Estimate, Reading, State, Status, Step, Summary
from estimators.map_response import banks, boluses, hypotheses, model, report
from estimators.map_response.calibration import Calibration
from estimators.map_response.dosing import (
    CEILINGS,
    MINUTE,
    NAMES,
    NO_PULSES,
    TYPICAL_LAGS_S,
    Dosing,
    pieces,
)
from estimators.map_response.priors import DRUGS, STEP_S, TUNING
from estimators.spec import Setup

_RADIUS = {"mmsrckf": math.sqrt(model.NONLINEAR), "mmekf": 1e-4}
_LEAST_NOISE = (TUNING.least_line_noise_sd**2, TUNING.least_cuff_noise_sd**2)
_DELAYS_S = np.arange(0.0, model.MAX_DELAY_S + 1, report.DELAY_BIN_S)
_DELAY_AXES = [
    histogram(f"Delay of {name}", "s", _DELAYS_S, _DELAYS_S) | {"drug": name} for name in NAMES
]
_summary = partial(tuple.__new__, Summary)  # Three times as fast as the constructor.
_STORED = ("means", "roots", "log_weights", "weights", "noise", "given", "prior")
_PUMP_GRACE_S = 60.0
"""A pump that is first heard of this soon may have been running before monitoring began."""
_UNSEEN_DOSES_S = 100.0
"""For this long, doses from before a drug was found running may still be arriving."""
_FLAG_S = 120.0
_LARGEST_EFFECT = 120.0
"""In mmHg. No linear response reaches that far (assumed)."""


@dataclass(slots=True)
class _Course:
    """What is remembered of the case, besides the bank."""

    followed: int = 0
    watched_s: float = 0.0
    found_at_s: float = -math.inf
    found_rate: float = 0.0
    """When the followed drug was found already running, and at what rate."""
    heard: int = 0
    """A bit for each drug whose pump has reported."""
    finding: bool = False
    dosed: bool = False
    changed: bool = False
    bolus_ug: float = 0.0
    bolus_at_s: float = 0.0
    """The boluses that are on their way, and when the last was given."""
    line_readings: int = 0
    cuff_readings: int = 0
    source: int = 0
    """Of the last reading: 0 for a line, 1 for a cuff."""
    age_s: float = 0.0
    read_at_s: float = -math.inf
    missed: float = 0.0
    """By how far the last reading was missed, if it was set aside."""
    unexplained_at_s: float = -math.inf
    overdosed_at_s: float = -math.inf
    coasting: bool = True


_TYPES: dict[str, Any] = {field.name: field.type for field in fields(_Course)}


class MapResponse:
    """A bank of square-root cubature (or extended) Kalman filters. See `estimators.Estimator`."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._paper = setup.options["bank"] == "paper"
        self._rule = (_RADIUS[setup.filter], 0.0 if self._paper else TUNING.at_rest)
        self._automatic = setup.options["drug"] == "auto"
        self._noise_sd: float = setup.options["noise_sd"]
        self._course = _Course(0 if self._automatic else NAMES.index(setup.options["drug"]))
        self._dosing, self._calibration = Dosing(), Calibration()
        self._gains = np.array([drug.sensitivity for drug in DRUGS.values()])
        """The mean and SD of each drug's sensitivity when it was last followed, or its prior."""
        self._minute: list[float] = []
        self._bank = banks.new_bank(self._paper, self._noise_sd)
        self._table, self._delays = np.zeros((len(report.ROWS), 5)), np.zeros(_DELAYS_S.size)
        self._follow(self._course.followed, running=False)

    def update(self, step: Step) -> None:
        course, reading = self._course, step.readings.get("map")
        self._cross(step, course.age_s if reading is None else min(reading.age_s, STEP_S))
        course.coasting = reading is None
        if reading is not None:
            self._observe(reading, int("cuff_pressure" in step.flags))
        held, move = self._report(as_read=False)
        if self._seen:
            ahead = self._table[report.AHEAD].tolist()
            self._calibration.issue(course.watched_s, ahead, held, move)

    def estimate(self) -> Estimate:
        if not self._seen:
            return Estimate("waiting", flags=("missing_map",))
        course, values = self._course, self._values()
        gain, typical = values["sensitivity"], DRUGS[NAMES[course.followed]].sensitivity.mean
        idle = course.changed and max(abs(gain.q10), abs(gain.q90)) < 0.08 * typical
        known = course.changed and gain.sd < 0.3 * abs(gain.mean) and not idle
        status: Status = "coasting" if course.coasting else "tracking" if known else "learning"
        flags = ["fixed_bank"] if self._paper else []
        if self._dosing.others_acting(course.followed):
            flags.append("several_drugs")
        if course.watched_s - course.unexplained_at_s < _FLAG_S:
            flags.append("unexplained_pressure")
        if course.watched_s - course.overdosed_at_s < _FLAG_S:
            flags.append("dose_beyond_model")
        if idle:
            flags.append("no_response")
        delay = {**_DELAY_AXES[course.followed], "p": (self._delays / 1000).tolist()}
        return Estimate(status, values, tuple(flags), {"delay": delay})

    def forecast(self, plan: Sequence[Step]) -> list[Mapping[str, Summary]]:
        twin = MapResponse(self._setup)
        twin.restore(self.save())
        twin._course.heard, twin._course.finding = ~0, False  # A planned dose is surely new.
        course: list[Mapping[str, Summary]] = []
        means, distrust = twin._bank.means, 1 - self._calibration.trust
        for step in plan:
            swing = means[model.SWING].copy()
            twin._cross(step, 0.0)
            means[model.LEVEL] += distrust * (swing - means[model.SWING])
            twin._report(as_read=True)
            values = twin._values()
            course.append({name: values[name] for name in ("map", "baseline_map")})
        return course

    def save(self) -> State:
        dosing = self._dosing
        return {
            **{name: getattr(self._bank, name).copy() for name in _STORED},
            "course": np.array([getattr(self._course, name) for name in _TYPES], dtype=float),
            "dosing": np.array([dosing.idle_s, dosing.rates, dosing.responses]),
            "minute": np.array(self._minute, dtype=float),
            **self._calibration.save(),
            "gains": self._gains.copy(),
            "table": self._table.copy(),
            "delays": self._delays.copy(),
        }

    def restore(self, state: State) -> None:
        dosing = self._dosing
        for name in _STORED:
            getattr(self._bank, name)[:] = state[name]
        course = zip(_TYPES.values(), state["course"].tolist(), strict=True)
        self._course = _Course(*(kind(value) for kind, value in course))
        dosing.idle_s, dosing.rates, dosing.responses = state["dosing"].tolist()
        self._minute = state["minute"].tolist()
        self._calibration.restore(state)
        self._gains[:] = state["gains"]
        self._table[:], self._delays[:] = state["table"], state["delays"]

    @property
    def _seen(self) -> bool:
        return self._course.read_at_s > -math.inf

    def _follow(self, drug: int, running: bool) -> None:
        course, prior = self._course, DRUGS[NAMES[drug]]
        rate = prior.sign * self._dosing.rates[drug] if running else 0.0
        if course.changed:
            self._gains[course.followed] = self._table[report.GAIN, :2]
        banks.follow(self._bank, prior, self._paper, rate, self._seen)
        course.followed, course.dosed, course.changed = drug, False, False
        course.bolus_ug = 0.0
        course.found_at_s, course.found_rate = course.watched_s if rate else -math.inf, rate
        self._minute = [rate] * MINUTE

    def _cross(self, step: Step, age_s: float) -> None:
        """Predict to `age_s` before the end of the step."""
        course, dosing = self._course, self._dosing
        earlier = dosing.rates.copy()
        moves = dosing.take(step)
        drug = dosing.choose(course.followed) if self._automatic else course.followed
        name = NAMES[drug]
        found = course.watched_s < _PUMP_GRACE_S and self._found_running(step, drug)
        if drug != course.followed or found:
            self._follow(drug, running=found or earlier[drug] > 0)
        if moves[drug - 1] or moves[drug - 2]:
            self._allow_for_others(moves, step.duration_s)

        rate = DRUGS[name].sign * dosing.rates[drug]
        bolused = bool(step.boluses) and any(b.drug == name and b.amount for b in step.boluses)
        course.dosed = course.dosed or bolused or rate != 0
        if bolused or abs(rate - course.found_rate) > 0.05 * abs(rate):
            course.changed = True
        seconds = round(step.duration_s)
        self._minute = (self._minute + [rate] * min(seconds // STEP_S, MINUTE))[-MINUTE:]
        done = 0
        for span, pulses in pieces(step, name) if bolused and seconds else ((seconds, NO_PULSES),):
            if bolused and pulses.any():
                course.bolus_ug += abs(float(pulses.sum()))
                course.bolus_at_s = course.watched_s + done
            done += span
            ages_s = (course.age_s, float(age_s) if done == seconds else course.age_s)
            model.advance(self._bank, span, rate, pulses, ages_s, course.dosed, *self._rule)
        course.age_s = float(age_s)
        course.watched_s += seconds
        if seconds and course.watched_s - course.found_at_s <= _UNSEEN_DOSES_S:
            variance = banks.unsettled_sd(DRUGS[name], course.found_rate) ** 2
            banks.disturb(self._bank, model.EFFECT, 0.0, variance * seconds / _UNSEEN_DOSES_S / 2)
        if course.bolus_ug:
            latest_s = float(self._table[report.WAIT, 4]) + boluses.SPREAD_S
            if course.watched_s - course.bolus_at_s > latest_s:
                boluses.tie_effect_to_doses(self._bank, course.age_s)
                course.bolus_ug = 0.0
        effect = abs(dosing.responses[drug]) * float(self._table[report.GAIN, 0])
        if effect > _LARGEST_EFFECT or dosing.responses[drug] > 0.1 * CEILINGS[name]:
            course.overdosed_at_s = course.watched_s

    def _found_running(self, step: Step, drug: int) -> bool:
        """Whether this is the pump's first word, and it is running.

        A first report within a step gives only part of its rate, so the next step counts too.
        """
        course = self._course
        first = self._dosing.rates[drug] > 0 and not course.heard >> drug & 1
        found, course.finding = first or course.finding, first and step.duration_s > 0
        for i, name in enumerate(NAMES):
            course.heard |= (name in step.rates) << i
        return found

    def _allow_for_others(self, moves: list[float], seconds: float) -> None:
        """A drug that is not followed moves the baseline, by what is known of its sensitivity."""
        for i, name in enumerate(NAMES):
            mean, sd = self._gains[i].tolist()
            if i != self._course.followed and abs(moves[i]) * sd > 1e-3:
                # The moves of one response err together. This gives their sum its variance.
                together = 1 / math.tanh(0.5 * seconds / TYPICAL_LAGS_S[name])
                change = DRUGS[name].sign * mean * moves[i]
                banks.disturb(self._bank, model.LEVEL, change, together * (sd * moves[i]) ** 2)

    def _observe(self, reading: Reading, source: int) -> None:
        course, bank = self._course, self._bank
        value = float(min(max(reading.value, 0.0), report.MAX_PRESSURE))
        recent_rate = float(bank.given[report.HORIZON_S]) * 60 / report.HORIZON_S
        gain = float(self._table[report.GAIN, 0])
        self._calibration.check(course.watched_s, value, recent_rate, gain)
        if course.bolus_ug:
            boluses.await_bolus(bank, course.bolus_ug)
        if source:
            course.cuff_readings += 1
            pace = max(1 / (course.cuff_readings + 6), 0.02)
        else:
            course.line_readings += 1
            pace = 0.0 if self._noise_sd else max(4 / (course.line_readings + 8), 0.015)
        least = _LEAST_NOISE[source] if pace else 0.0
        group = bank.weights.size if self._paper else model.GROUP
        missed = hypotheses.observe(bank, value, source, pace, least, group)
        if missed:
            course.unexplained_at_s = course.watched_s
            # One wild reading is an artefact. Two alike, or one after a gap, are a real change.
            if missed * course.missed > 0 or course.watched_s - course.read_at_s > 30:
                banks.disturb(bank, model.LEVEL, 0.0, missed * missed)
                missed = hypotheses.observe(bank, value, source, 0.0, least, group)
        if not self._paper:
            hypotheses.renew(bank)
        course.missed, course.source, course.read_at_s = missed, source, course.watched_s

    def _report(self, as_read: bool) -> tuple[float, float]:
        """Fill the table. Returns the rate that its forecast holds, and the baseline's move."""
        course, rates = self._course, sorted(self._minute)
        held = 0.5 * (rates[MINUTE // 2 - 1] + rates[MINUTE // 2])
        move = report.report(
            self._bank,
            (held, self._minute[-1]),
            course.age_s,
            course.source,
            self._calibration.trust,
            self._calibration.widening,
            as_read,
            self._table,
            self._delays,
        )
        return held, move

    def _values(self) -> dict[str, Summary]:
        values = dict(zip(report.ROWS, map(_summary, self._table.tolist()), strict=True))
        if DRUGS[NAMES[self._course.followed]].sign < 0:
            mean, sd, low, middle, high = values["sensitivity"]
            values["sensitivity"] = Summary(-mean, sd, -high, -middle, -low)
        return values
