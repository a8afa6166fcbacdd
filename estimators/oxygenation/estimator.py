"""The venous oxygen estimator: when to start, when and how to calibrate, and what to say."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from estimators import belief
from estimators.interface import Z90, Estimate, State, Status, Step, Summary
from estimators.oxygenation import calibration, model
from estimators.oxygenation.bank import (
    CAPACITY,
    CONSUMPTION,
    GAP,
    HIGH,
    LOW,
    OUTPUT,
    STATES,
    VEIN,
    Bank,
)
from estimators.oxygenation.measurements import observe_state
from estimators.oxygenation.tracking import track
from estimators.oxygenation.tuning import TUNING
from estimators.spec import Setup

_MOST_PARTS = 64
_FORECAST_PARTS = 720
_BINS = np.arange(2.0, 100.0, 4.0)
_NO_BELIEF = belief.histogram("SvO2", "%", _BINS, np.zeros(_BINS.size))
_UPPER = np.triu_indices(STATES)

Moments = tuple[float, float, float, float, float]


@dataclass(slots=True)
class _Memory:
    """What is remembered beside the bank. Saturations are fractions. NaN is "not known"."""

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
    svo2_misfit: float = 0.0
    calibrations: float = 0.0

    def wait(self, duration_s: float) -> None:
        self.spo2_age_s += duration_s
        self.svo2_age_s += duration_s
        self.output_age_s += duration_s
        self.capacity_age_s += duration_s

    def drifted(self) -> tuple[float, float, float]:
        """The variances of consumption, output and capacity since the gap last accounted for them."""
        return (
            TUNING.consumption_drift.variance(self.svo2_age_s),
            TUNING.cardiac_output_drift.variance(min(self.svo2_age_s, self.output_age_s)),
            TUNING.hemoglobin_drift.variance(min(self.svo2_age_s, self.capacity_age_s)),
        )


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
        self._memory = _Memory()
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
            if "spo2" in readings:
                memory.spo2_misfit += 0.2 * (innovation - memory.spo2_misfit)
            if len(readings) == ("spo2" in readings):
                return
        self._take_other_readings(step)

    def estimate(self) -> Estimate:
        memory = self._memory
        if self._bank is None:
            missing = {"missing_spo2": memory.spo2, "missing_fio2": memory.fio2}
            return Estimate("waiting", {}, tuple(k for k, v in missing.items() if math.isnan(v)))
        values = _values(self._moments, memory, 0.0)
        calibrated = memory.svo2_age_s < math.inf
        unmeasured = memory.output_age_s > TUNING.measured_s
        raised = {
            "uncalibrated": not calibrated,
            "calibration_old": calibrated and memory.svo2_age_s > TUNING.old_s,
            "not_informed_by_spo2": unmeasured and memory.spo2 >= TUNING.saturated,
            "cardiac_output_unmeasured": unmeasured,
            "ventilation_assumed": math.isnan(memory.ventilation),
            "unexplained_spo2": abs(memory.spo2_misfit) > TUNING.unexplained,
            "unexplained_svo2": abs(memory.svo2_misfit) > TUNING.unexplained,
        }
        status: Status = "tracking" if calibrated else "learning"
        svo2 = values["svo2"]
        masses = np.exp((_BINS - svo2.mean) ** 2 * (-0.5 / svo2.sd**2))
        return Estimate(
            "coasting" if memory.spo2_age_s > 0 else status,
            values,
            tuple(flag for flag, holds in raised.items() if holds),
            {"svo2": {**_NO_BELIEF, "p": (masses / masses.sum()).round(3).tolist()}},
        )

    def forecast(self, plan: Sequence[Step]) -> list[Mapping[str, Summary]]:
        if self._bank is None:
            return [{} for _ in plan]
        bank, memory = _copy(self._bank), replace(self._memory)
        parts = max(_FORECAST_PARTS // max(len(plan), 1), 1)
        course: list[Mapping[str, Summary]] = []
        for step in plan:
            _, moments = track(bank, self._pass(memory, step), parts, math.nan, 0.0, 0.0)
            course.append(_values(moments, memory, TUNING.spo2_sd))
        return course

    def save(self) -> State:
        state = {"memory": np.array(astuple(self._memory)), "moments": np.array(self._moments)}
        if self._bank is not None:
            packed = self._bank._replace(covariances=self._bank.covariances[:, *_UPPER])
            state.update(_copy(packed)._asdict())
        return state

    def restore(self, state: State) -> None:
        self._memory = _Memory(*state["memory"].tolist())
        self._moments = tuple(state["moments"].tolist())
        self._bank = None
        if "means" in state:
            packed = _copy(Bank(*(state[name] for name in Bank._fields)))
            whole = np.empty((self._size, STATES, STATES))
            whole[:, *_UPPER] = whole[:, *_UPPER[::-1]] = packed.covariances
            self._bank = packed._replace(covariances=whole)

    def _pass(self, memory: _Memory, step: Step) -> tuple[float, float, float, float, float, float]:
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

    def _settings(self, memory: _Memory) -> tuple[float, float]:
        known = not math.isnan(memory.ventilation)
        return memory.fio2, memory.ventilation if known else self._usual_ventilation

    def _take_other_readings(self, step: Step) -> None:
        memory, readings = self._memory, step.readings
        sampled = "svo2" in readings and self._filter != "pi-ekf"
        in_series = memory.svo2_age_s < TUNING.series_s
        # Judged first, since a new cardiac output corrects the belief and is not itself a change.
        afresh = sampled and (self._bank is None or (not in_series and self._at_rest(self._bank)))
        if "cardiac_output" in readings:
            value = readings["cardiac_output"].value * model.ML_S_PER_L_MIN
            memory.log_output = self._measure(OUTPUT, value, TUNING.cardiac_output_sd)
            memory.output_age_s = 0.0
        if "hemoglobin" in readings:
            value = readings["hemoglobin"].value * model.CAPACITY_PER_G_DL
            memory.log_capacity = self._measure(CAPACITY, value, TUNING.hemoglobin_sd)
            memory.capacity_age_s = 0.0
        if sampled:
            memory.svo2, memory.svo2_age_s = _fraction(readings["svo2"].value), 0.0
        if math.isnan(memory.spo2) or math.isnan(memory.fio2):
            return

        if afresh:
            self._start(self._calibrated())
        elif self._bank is None:
            bank = self._start(calibration.uncalibrated(self._prior(), self._random(), self._size))
            if sampled := memory.svo2_age_s < math.inf:
                # The sample came before SpO2 or FiO2 did, and may be old by now.
                drifted = sum(memory.drifted()) * self._moments[4] ** 2
                observe_state(bank, VEIN, memory.svo2, TUNING.svo2_sd**2 + drifted)
        elif sampled:
            if not in_series:
                _loosen_gap(self._bank)
            observe_state(self._bank, VEIN, memory.svo2, TUNING.svo2_sd**2)
        assert self._bank is not None
        self._moments = self._run(self._bank, 0.0)
        if sampled:
            memory.svo2_misfit = memory.svo2 - self._moments[2]

    def _measure(self, state: int, value: float, sd: float) -> float:
        logarithm = min(max(math.log(max(value, 1e-9)), LOW[state]), HIGH[state])
        if self._bank is not None:
            observe_state(self._bank, state, logarithm, sd**2)
        return float(logarithm)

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
        """Put a new bank at its steady state, led to the present SpO2 in several small moves."""
        moves = 12
        for _ in range(moves):
            self._run(bank, math.inf, self._memory.spo2, moves * TUNING.spo2_sd**2)
        self._bank, self._moments = bank, self._run(bank, math.inf)
        self._memory.spo2_misfit = self._memory.spo2 - self._moments[0]
        return bank

    def _run(
        self, bank: Bank, duration_s: float, spo2: float = math.nan, variance: float = 0.0
    ) -> Moments:
        inputs = (*self._settings(self._memory), duration_s, 0.0, 0.0, 0.0)
        return track(bank, inputs, 1, spo2, variance, 0.0)[1]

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


def _loosen_gap(bank: Bank) -> None:
    """Doubt the gap afresh, so that a new sample outweighs the last, as it does at rest."""
    direction = np.zeros((len(bank.means), STATES))
    direction[:, CONSUMPTION], direction[:, VEIN] = 0.2, -0.2 * bank.outputs[GAP]
    bank.covariances[:] += direction[:, :, None] * direction[:, None, :]


def _values(moments: Moments, memory: _Memory, reading_sd: float) -> dict[str, Summary]:
    """The bank's own spread, widened by what it fails to explain."""
    spo2, spo2_sd, svo2, svo2_sd, gap = moments
    # A narrow gap, or an empty vein, would make the bank sure of an SvO2 that nothing supports.
    least = max(gap, TUNING.least_gap) * math.sqrt(sum(memory.drifted()))
    misfit = 2 * memory.spo2_misfit
    venous_sd = math.hypot(max(svo2_sd, least), TUNING.model_sd, misfit, memory.svo2_misfit)
    return {
        "spo2": _percent(spo2, math.hypot(spo2_sd, reading_sd, memory.spo2_misfit)),
        "svo2": _percent(svo2, venous_sd),
    }


def _percent(mean: float, sd: float) -> Summary:
    mean, sd = min(100 * mean, 100.0), min(100 * sd, 50.0)
    return Summary(mean, sd, max(mean - Z90 * sd, 0.0), mean, min(mean + Z90 * sd, 100.0))
