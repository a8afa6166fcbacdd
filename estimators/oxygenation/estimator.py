"""The venous oxygen estimator: when to start, and when and how to calibrate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace

import numpy as np

from estimators.interface import Estimate, Reading, State, Step, Summary
from estimators.oxygenation import calibration, model, report
from estimators.oxygenation.bank import (
    CAPACITY,
    HIGH,
    LOW,
    OUTPUT,
    STATES,
    VEIN,
    Bank,
    Moments,
)
from estimators.oxygenation.measurements import observe_state
from estimators.oxygenation.memory import Memory
from estimators.oxygenation.tracking import track
from estimators.oxygenation.tuning import TUNING
from estimators.spec import Setup

_MOST_PARTS = 64
_FORECAST_PARTS = 720
_MOVES = 20
_UPPER = np.triu_indices(STATES)


class Oxygenation:
    """All four filters. They differ only in the bank's size and in how a blood sample is used."""

    def __init__(self, setup: Setup) -> None:
        assert setup.population is not None
        self._population = setup.population
        self._filter = setup.filter
        self._size = TUNING.bank_size if setup.filter.endswith("gsekf") else 1
        self._seed: int = setup.options["seed"]
        usual = setup.population.constants["minute_ventilation_l_min"]
        self._usual_ventilation = usual * model.ML_S_PER_L_MIN
        self._hypoxic_gain = setup.population.constants["hypoxic_output_gain"]
        self._memory = Memory()
        self._bank: Bank | None = None
        self._moments: Moments = (0.0, 0.0, 0.0, 0.0, 0.0)

    def update(self, step: Step) -> None:
        memory, readings = self._memory, step.readings
        inputs = self._pass(memory, step)
        spo2, interval_s = math.nan, memory.spo2_age_s
        if "spo2" in readings:
            spo2 = _fraction(readings["spo2"].value)
            earlier = spo2 if math.isnan(memory.spo2) else memory.spo2
            memory.spo2 = spo2 + (earlier - spo2) * math.exp(-2 * interval_s / TUNING.independent_s)
            memory.spo2_age_s = 0.0
        if self._bank is not None:
            innovation, self._moments = track(
                self._bank, inputs, _MOST_PARTS, spo2, TUNING.spo2_sd**2, interval_s
            )
            self._answer_hypoxaemia(self._bank, memory, self._moments[0])
            if "spo2" in readings:
                memory.note_innovation(innovation)
                if interval_s > TUNING.independent_s and abs(innovation) > TUNING.unexplained:
                    self._follow_spo2(self._bank)
            if readings.keys() <= {"spo2"}:
                return
        self._take_other_readings(step)

    def estimate(self) -> Estimate:
        if self._bank is None:
            return report.waiting(self._memory)
        return report.estimate(self._moments, self._memory)

    def forecast(self, plan: Sequence[Step]) -> list[Mapping[str, Summary]]:
        if self._bank is None:
            return [{} for _ in plan]
        bank, memory = _copy(self._bank), replace(self._memory)
        parts = max(_FORECAST_PARTS // max(len(plan), 1), 1)
        course: list[Mapping[str, Summary]] = []
        for step in plan:
            _, moments = track(bank, self._pass(memory, step), parts, math.nan, 0.0, 0.0)
            self._answer_hypoxaemia(bank, memory, moments[0])
            course.append(report.values(moments, memory, TUNING.spo2_sd))
        return course

    def save(self) -> State:
        state = {"memory": np.array(astuple(self._memory)), "moments": np.array(self._moments)}
        if self._bank is not None:
            packed = self._bank._replace(covariances=self._bank.covariances[:, *_UPPER])
            state.update(_copy(packed)._asdict())
        return state

    def restore(self, state: State) -> None:
        self._memory = Memory(*state["memory"].tolist())
        self._moments = tuple(state["moments"].tolist())
        self._bank = None
        if "means" in state:
            packed = _copy(Bank(*(state[name] for name in Bank._fields)))
            whole = np.empty((self._size, STATES, STATES))
            whole[:, *_UPPER] = whole[:, *_UPPER[::-1]] = packed.covariances
            self._bank = packed._replace(covariances=whole)

    def _pass(self, memory: Memory, step: Step) -> tuple[float, float, float, float, float, float]:
        """Let a step's time pass in `memory`, and give the inputs that `track` takes."""
        if "fio2" in step.rates:
            memory.fio2 = _fraction(step.rates["fio2"])
        if "minute_ventilation" in step.rates:
            litres = min(max(step.rates["minute_ventilation"], 0.0), 100.0)
            memory.ventilation = litres * model.ML_S_PER_L_MIN
        before = memory.drifted()
        memory.wait(step.duration_s)
        after = memory.drifted()
        drift = (after[0] - before[0], after[1] - before[1], after[2] - before[2])
        return (*self._settings(memory), float(step.duration_s), *drift)

    def _settings(self, memory: Memory) -> tuple[float, float]:
        known = not math.isnan(memory.ventilation)
        return memory.fio2, memory.ventilation if known else self._usual_ventilation

    def _answer_hypoxaemia(self, bank: Bank, memory: Memory, spo2: float) -> None:
        """Raise cardiac output as SpO2 falls, in a population that is known to do so."""
        if self._hypoxic_gain:
            depth = max(TUNING.hypoxaemic - spo2, 0.0)
            bank.means[:, OUTPUT] += self._hypoxic_gain * (depth - memory.hypoxaemia)
            memory.hypoxaemia = depth

    def _take_other_readings(self, step: Step) -> None:
        memory, readings, bank = self._memory, step.readings, self._bank
        sampled = "svo2" in readings and self._filter != "pi-ekf"
        interval_s = memory.svo2_age_s
        # Judged first, since a new cardiac output corrects the belief and is not itself a change.
        afresh = sampled and (
            bank is None or (interval_s >= TUNING.series_s and self._at_rest(bank))
        )
        self._take_delivery(readings)
        if sampled:
            memory.svo2, memory.svo2_age_s = _fraction(readings["svo2"].value), 0.0
        if math.isnan(memory.spo2) or math.isnan(memory.fio2):
            return

        if afresh:
            bank = self._start(self._calibrated())
        elif bank is None:
            bank = self._start(calibration.uncalibrated(self._prior(), self._random(), self._size))
            # A sample may have come before SpO2 or FiO2 did.
            sampled, interval_s = memory.svo2_age_s < math.inf, math.inf
        # Sampling keeps within the population, and some patients are outside it.
        if sampled and (not afresh or abs(memory.svo2 - self._moments[2]) > 2 * TUNING.svo2_sd):
            drifted = sum(memory.drifted()) * self._moments[4] ** 2
            observe_state(bank, VEIN, memory.svo2, TUNING.svo2_sd**2 + drifted, interval_s)
        self._moments = self._run(bank, 0.0)
        if sampled:
            arterial = memory.svo2 > memory.spo2 - TUNING.arterial_gap
            memory.svo2_misfit = TUNING.least_gap if arterial else memory.svo2 - self._moments[2]

    def _take_delivery(self, readings: Mapping[str, Reading]) -> None:
        memory = self._memory
        if "cardiac_output" in readings:
            value = readings["cardiac_output"].value * model.ML_S_PER_L_MIN
            memory.log_output = self._measure(
                OUTPUT, value, TUNING.cardiac_output_sd, memory.output_age_s
            )
            memory.output_interval_s, memory.output_age_s = memory.output_age_s, 0.0
        if "hemoglobin" in readings:
            value = readings["hemoglobin"].value * model.CAPACITY_PER_G_DL
            memory.log_capacity = self._measure(
                CAPACITY, value, TUNING.hemoglobin_sd, memory.capacity_age_s
            )
            memory.capacity_age_s = 0.0

    def _measure(self, state: int, value: float, sd: float, interval_s: float) -> float:
        logarithm = float(min(max(math.log(max(value, 1e-9)), LOW[state]), HIGH[state]))
        if self._bank is not None:
            observe_state(self._bank, state, logarithm, sd**2, interval_s)
        return logarithm

    def _at_rest(self, bank: Bank) -> bool:
        """Whether a steady state describes the patient, as calibration by sampling assumes."""
        now, resting = self._moments, self._run(_copy(bank), math.inf)
        return (
            self._memory.spo2_age_s <= TUNING.independent_s
            and abs(self._memory.spo2 - now[0]) < 0.01
            and abs(resting[0] - now[0]) < 0.01
            and abs(resting[2] - now[2]) < 0.015
        )

    def _calibrated(self) -> Bank:
        memory = self._memory
        memory.calibrations += 1
        pair = calibration.Pair(memory.spo2, memory.svo2, *self._settings(memory))
        if self._filter == "pi-gsekf":
            return calibration.screened(self._prior(), self._random(), pair)
        return calibration.personalised(self._prior(), self._random(), pair, self._size)

    def _start(self, bank: Bank) -> Bank:
        self._bank = bank
        for _ in range(_MOVES // 2):
            self._run(bank, math.inf, self._memory.spo2)
        self._follow_spo2(bank)
        self._memory.hypoxaemia = max(TUNING.hypoxaemic - self._moments[0], 0.0)
        return bank

    def _follow_spo2(self, bank: Bank) -> None:
        """Lead the bank to an SpO2 that has held for some time, and that may be far from its own.

        One linearised correction would not get there, so the reading is taken in small parts.
        """
        for _ in range(_MOVES):
            self._moments = self._run(bank, 10.0, self._memory.spo2)
        self._memory.spo2_misfit = self._memory.spo2 - self._moments[0]

    def _run(self, bank: Bank, duration_s: float, spo2: float = math.nan) -> Moments:
        """Move the bank on the present settings, though no time passes for the patient."""
        inputs = (*self._settings(self._memory), duration_s, 0.0, 0.0, 0.0)
        return track(bank, inputs, 1, spo2, _MOVES / 2 * TUNING.spo2_sd**2, 2.0)[1]

    def _prior(self) -> calibration.Prior:
        memory = self._memory
        output = TUNING.cardiac_output_sd**2
        output += TUNING.cardiac_output_drift.variance(memory.output_age_s)
        capacity = TUNING.hemoglobin_sd**2 + TUNING.hemoglobin_drift.variance(memory.capacity_age_s)
        return calibration.prior_of(
            self._population,
            not math.isnan(memory.ventilation),
            None if math.isnan(memory.log_output) else (memory.log_output, output),
            None if math.isnan(memory.log_capacity) else (memory.log_capacity, capacity),
        )

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self._seed, int(self._memory.calibrations)])


def _fraction(percent: float) -> float:
    return min(max(percent / 100, 0.0), 1.0)


def _copy(bank: Bank) -> Bank:
    return Bank(*(array.copy() for array in bank))
