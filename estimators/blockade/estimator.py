"""The `blockade` estimator: chooses the drug and the signal, feeds the posterior, raises flags."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from estimators import belief
from estimators.blockade import draws, kernels, record
from estimators.blockade.monitor import Monitor
from estimators.blockade.posterior import EXACT, Posterior
from estimators.blockade.priors import DRUGS, SIGNALS, TUNING, DrugPrior
from estimators.interface import Estimate, Floats, Reading, State, Status, Step, Summary
from estimators.population.prior import Population

_BELIEF_CELLS = 9
_CLEAR_BLOCK = 75.0
"""A reading below this, in percent, shows drug in the body."""
_LEAP = 20.0
"""A rise between two readings, in points, that is checked against the forecast."""
_TELLING_READINGS = 6
"""Readings between 10 and 90 % after which the estimator no longer counts as learning."""


@dataclass(slots=True)
class _Course:
    """What has happened so far. `drug` and `signal` index `DRUGS` and `SIGNALS`."""

    drug: int = 0
    signal: int = 0
    dosed: bool = False
    mixed: bool = False
    readings: int = 0
    telling: int = 0
    fresh: bool = False
    """Whether the last step had a reading."""
    unexplained: bool = False
    """Whether the last reading was."""
    obeyed: bool = False
    """Whether the exact model has been the best fit since it was last refuted."""
    now_s: float = 0.0
    surprised_s: float = -math.inf
    supposed_s: float = -math.inf
    """When an unrecorded dose was last supposed."""


class Blockade:
    def __init__(self, population: Population, weight_kg: float) -> None:
        self._priors = [DrugPrior.of(population, drug) for drug in DRUGS]
        self._weight_kg = weight_kg
        self._course = _Course()
        self._monitor = Monitor()
        self._posterior = self._at_prior(0)

    def update(self, step: Step) -> None:
        course = self._course
        course.now_s = step.elapsed_s
        reading = self._choose_reading(step)
        course.fresh = reading is not None
        self._choose_drug(record.drugs_given(step))
        if reading is None:
            self._posterior.update(record.events(step, self._weight_kg))
            return
        sudden = self._recovers_too_fast(step, reading.value)
        value = self._monitor.take(reading.value, step.elapsed_s - reading.age_s)
        reading = reading._replace(value=value)
        events = record.events(step, self._weight_kg, reading, self._monitor.noise_sd)
        self._suppose_unrecorded_dose(events, value)
        course.unexplained = not self._posterior.update(events)
        course.readings += 1
        course.telling += 10.0 < value < 90.0
        # A gradual departure, as after neostigmine, has no single reading that is surprising.
        exact = float(self._posterior.weights[EXACT])
        departed = course.obeyed and exact < 0.002
        course.obeyed = not departed and (course.obeyed or (exact > 0.5 and course.readings > 10))
        if course.unexplained or departed or sudden:
            course.surprised_s = course.now_s

    def estimate(self) -> Estimate:
        course, posterior = self._course, self._posterior
        if not course.readings:
            return Estimate("waiting", flags=(f"missing_{SIGNALS[course.signal]}",))
        outcomes = np.empty((5, draws.COUNT))
        draws.outcomes(_draw(posterior), posterior.traits, 0.0, 0.0, outcomes)
        response, effect_site, recovery, alpha, gamma = draws.summarise(outcomes)
        if course.unexplained:
            response = _stretched(response, min(max(self._monitor.last, 0.0), 100.0))
        values = {
            SIGNALS[course.signal]: response,
            "alpha": alpha,
            "gamma": gamma,
            "effect_site": effect_site,
            "time_to_recovery": recovery,
        }
        return Estimate(self._status(alpha), values, self._flags(), self._belief(outcomes))

    def forecast(self, plan: Sequence[Step]) -> list[Mapping[str, Summary]]:
        course, posterior = self._course, self._posterior
        planned = next((given[0] for step in plan if (given := record.drugs_given(step))), None)
        if planned and self._open_to(DRUGS.index(planned)):
            posterior = self._at_prior(DRUGS.index(planned))
        patients, minutes = _draw(posterior), 0.0
        outcomes = np.empty((len(plan), 5, draws.COUNT))
        for step, out in zip(plan, outcomes, strict=True):
            for event in np.array(record.events(step, self._weight_kg)):
                kernels.dose(event, patients)
            minutes += step.duration_s / 60.0
            draws.outcomes(patients, posterior.traits, minutes, self._monitor.noise_sd, out)
        if self._monitor.stops_at_zero:
            outcomes[:, draws.RESPONSE] = outcomes[:, draws.RESPONSE].clip(min=0.0)
        names = (SIGNALS[course.signal], "effect_site", "time_to_recovery")
        columns = [draws.summarise(outcomes[:, row]) for row in range(len(names))]
        return [dict(zip(names, each, strict=True)) for each in zip(*columns, strict=True)]

    def save(self) -> State:
        return {
            "course": np.array(astuple(self._course), dtype=np.float64),
            "monitor": np.array(astuple(self._monitor), dtype=np.float64),
            **self._posterior.save(),
        }

    def restore(self, state: State) -> None:
        blanks = zip(astuple(_Course()), state["course"].tolist(), strict=True)
        course = _Course(*(type(blank)(value) for blank, value in blanks))
        if course.drug != self._course.drug:
            self._posterior = self._at_prior(course.drug)
        self._course, self._monitor = course, Monitor(*state["monitor"].tolist())
        self._posterior.restore(state)

    def _at_prior(self, drug: int) -> Posterior:
        return Posterior(self._priors[drug], TUNING.fit_shares[drug])

    def _choose_reading(self, step: Step) -> Reading | None:
        """Follow one signal at a time: the two recover at different paces."""
        course = self._course
        silent = step.elapsed_s - self._monitor.last_s > TUNING.signal_silence_s
        if silent and SIGNALS[course.signal] not in step.readings:
            other = 1 - course.signal
            if SIGNALS[other] in step.readings:
                course.signal, self._monitor = other, Monitor()
        return step.readings.get(SIGNALS[course.signal])

    def _choose_drug(self, given: list[str]) -> None:
        """Take the first drug given, and until then the one that usually goes with the signal."""
        course = self._course
        drug = DRUGS.index(given[0]) if given else course.signal
        if self._open_to(drug):
            course.drug, course.telling, course.obeyed = drug, 0, False
            self._posterior = self._at_prior(drug)
            if course.supposed_s > -math.inf:
                event = [0.0] * record.COLUMNS
                event[record.UNRECORDED] = self._priors[drug].effect_site_for(self._monitor.last)
                self._posterior.update([event])
        if given and not course.readings and not course.fresh:
            course.signal = course.drug
        course.dosed |= bool(given)
        course.mixed |= any(name != DRUGS[course.drug] for name in given)

    def _open_to(self, drug: int) -> bool:
        return drug != self._course.drug and not self._course.dosed

    def _recovers_too_fast(self, step: Step, value: float) -> bool:
        """Spot the leap of a reversal, which a rough fit could put down to scatter."""
        if not self._course.readings or value - self._monitor.last < _LEAP:
            return False
        (expected,) = self.forecast([step])
        return min(value, 100.0) > expected[SIGNALS[self._course.signal]].q90 + _LEAP / 2

    def _suppose_unrecorded_dose(self, events: list[list[float]], value: float) -> None:
        """Explain a block that no drug on record could cause, as when monitoring starts late."""
        course, prior = self._course, self._priors[self._course.drug]
        if value > _CLEAR_BLOCK or (course.readings and not course.unexplained):
            return
        row = self._posterior.rows.mean(axis=(0, 1))[None]
        for event in events:
            kernels.dose(np.array(event), row)
        # No more than this can ever reach the effect site from what is in the body.
        if row[0, 1] / 10 + row[0, 2] / 4 + row[0, 3] < 0.3 * prior.effect_site_for(50.0):
            (read,) = (event for event in events if event[record.NOISE])
            read[record.UNRECORDED] = prior.effect_site_for(value)
            course.supposed_s = course.now_s

    def _status(self, alpha: Summary) -> Status:
        course = self._course
        if not course.fresh:
            return "coasting"
        narrowed = alpha.sd / alpha.mean < 0.5 * self._priors[course.drug].covariance[0, 0] ** 0.5
        return "tracking" if narrowed or course.telling >= _TELLING_READINGS else "learning"

    def _flags(self) -> tuple[str, ...]:
        course = self._course
        raised = {
            "unexplained_reading": course.unexplained
            or course.now_s - course.surprised_s < TUNING.flag_hold_s,
            "earlier_doses_unknown": course.now_s - course.supposed_s < TUNING.unknown_dose_hold_s,
            "mixed_drugs": course.mixed,
        }
        return tuple(flag for flag, up in raised.items() if up)

    def _belief(self, outcomes: Floats) -> dict[str, object]:
        centres, masses = np.empty((2, _BELIEF_CELLS)), np.zeros((_BELIEF_CELLS, _BELIEF_CELLS))
        draws.joint_density(outcomes, centres, masses)
        axes = ("alpha", "/min", centres[0]), ("gamma", "", centres[1])
        return {"alpha_gamma": belief.density(*axes, masses)}


def _draw(posterior: Posterior) -> Floats:
    return draws.draw(posterior.weights, posterior.rows, posterior.points, posterior.frames)


def _stretched(summary: Summary, reading: float) -> Summary:
    """Widen a band to hold a reading that the model disowns, since either may be right."""
    return summary._replace(
        sd=max(summary.sd, abs(reading - summary.mean) / 2),
        q10=min(summary.q10, reading),
        q90=max(summary.q90, reading),
    )
