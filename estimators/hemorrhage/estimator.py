"""The population-informed particle filter (Tivay and Hahn), and its plain comparator."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from statistics import NormalDist

import numpy as np

from estimators import belief
from estimators.filters import particle, randomness
from estimators.filters.particle import Cloud
from estimators.filters.randomness import Stream
from estimators.hemorrhage import drugs, model, particles, readings, tuning
from estimators.hemorrhage.particles import VALUES
from estimators.interface import Estimate, Floats, State, Step, Summary
from estimators.population.prior import Population

_BASELINES = [model.PA0, model.H0, model.Q0]
_RATE_CENTRES = np.arange(particles.RATE_BINS, dtype=float) * 1000 * particles.RATE_BIN
_BELIEF = belief.histogram("Bleeding rate", "mL/min", _RATE_CENTRES, np.zeros(_RATE_CENTRES.size))
_FLAG_HOLDS_S = {
    "drug_changed": drugs.SETTLING_S,
    "confounded_by_drug": drugs.SETTLING_S,
    "unexplained_map": tuning.UNEXPLAINED_S,
    "unexplained_hematocrit": tuning.UNEXPLAINED_S,
    "unexplained_cardiac_output": tuning.UNEXPLAINED_S,
    "fluid_beyond_model": tuning.UNEXPLAINED_S,
}


@cache
def _scatter(count: int) -> Floats:
    """Three rows of evenly spaced normal quantiles, each in a fixed random order."""
    quantiles = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
    random = randomness.stream(count)
    orders = [np.argsort([randomness.uniform(random) for _ in quantiles]) for _ in range(3)]
    return quantiles[np.array(orders)]


class HemorrhageFilter:
    """See `estimators.interface.Estimator`. The model starts, at rest, at the first pressure."""

    def __init__(self, population: Population, *, plain: bool, bedside: bool, seed: int) -> None:
        self._bedside = bedside
        self._jumps = tuning.BEDSIDE if bedside else tuning.PAPER_PLAIN if plain else tuning.PAPER
        self._tuning = base = tuning.BASELINES
        self._noise_sd = (
            (base.pressure_noise_sd, base.hematocrit_noise_sd, base.output_noise_sd)
            if bedside
            else tuning.PAPER_NOISE_SD
        )
        mean, low, high = (population.column(name) for name in ("mean", "low", "high"))
        covariance = population.covariance()
        variances = covariance.diagonal()[_BASELINES]
        if bedside:
            # The Kalman filters take the baselines as independent of the drawn parameters.
            covariance[_BASELINES] = covariance[:, _BASELINES] = 0.0
            covariance[_BASELINES, _BASELINES] = variances
        root = np.asarray(np.linalg.cholesky(covariance), float)
        self._whiten = np.tril(np.linalg.inv(root))
        wander = (base.wander_sd, base.wander_spread) if bedside else (0.0, 0.0)
        self._prior = particles.Prior(mean, root, low, high, plain, bedside, *wander)
        self._widest = ((high - low) ** 2 / 12)[_BASELINES] if plain else variances
        self._widest[0] = base.admission_sd**2

        self._random = randomness.stream(seed)
        self._cloud = cloud = np.zeros((particles.ROWS, tuning.PARTICLES), np.float32)
        self._weights = np.full(tuning.PARTICLES, 1 / tuning.PARTICLES)
        cloud[model.RED_CELLS] = 1.0
        particles.populate(cloud, self._prior, self._jumps, self._random)
        if bedside:
            cloud[_BASELINES] = ((low + high) / 2 if plain else mean)[_BASELINES, None]
            cloud[particles.VAR_PA0 :] = self._widest[:, None]
            cloud[particles.VAR_WANDER] = cloud[particles.WANDER_SD] ** 2

        self._drugs = drugs.no_history()
        self._flags_left_s = dict.fromkeys(_FLAG_HOLDS_S, 0.0)
        self._bolus_left = 0.0
        self._cells_left = 1.0
        self._monitored_s = -1.0
        self._silent_s = 0.0
        self._coasting = False

    def update(self, step: Step) -> None:
        for flag, left_s in self._flags_left_s.items():
            self._flags_left_s[flag] = max(left_s - step.duration_s, 0.0)
        self._raise_if(drugs.dose_changed(self._drugs, step), "drug_changed")
        self._coasting = "map" not in step.readings
        if self._monitored_s >= 0:
            self._monitored_s += step.duration_s
            span_s = min(step.duration_s, max(tuning.LONGEST_SILENCE_S - self._silent_s, 0.0))
            self._bolus_left = self._predict(
                self._cloud, step, span_s, self._bolus_left, self._jumps, self._random
            )
            self._silent_s = self._silent_s + step.duration_s if self._coasting else 0.0
            self._raise_if(self._too_much_fluid(step), "fluid_beyond_model")
            if self._bedside:
                self._settle_losses(span_s)
        elif not self._coasting:
            self._monitored_s = 0.0
        if step.readings:
            self._condition(step)
        self._remember_drug()

    def estimate(self) -> Estimate:
        if self._monitored_s < 0:
            return Estimate("waiting", flags=("missing_map",))
        cloud, weights = self._cloud, self._weights
        draws, scatter = np.empty((len(VALUES), weights.size)), _scatter(weights.size)
        particles.values(cloud, scatter, 0.0, draws)
        particles.atypicality(cloud, scatter, self._prior.mean, self._whiten, draws[-1])
        chance, masses = particles.bleeding(cloud, weights)
        learning = self._monitored_s < tuning.LEARNING_S
        return Estimate(
            "coasting" if self._coasting else "learning" if learning else "tracking",
            _summaries(draws, weights, chance),
            tuple(flag for flag, left_s in self._flags_left_s.items() if left_s),
            {"bleeding_rate": {**_BELIEF, "p": masses.round(3).tolist()}},
        )

    def forecast(self, plan: Sequence[Step]) -> list[Mapping[str, Summary]]:
        random, bolus_left = self._random.copy(), self._bolus_left
        cloud, weights = particle.resample(
            self._cloud, self._weights, tuning.FORECAST_PARTICLES, randomness.uniform(random)
        )
        draws = np.empty((len(VALUES) - 1, weights.size))
        # The course if no new bleed begins. One that has begun may change or stop.
        jumps = self._jumps._replace(start_rate=0.0)
        course: list[Mapping[str, Summary]] = []
        for step in plan:
            span_s = min(step.duration_s, tuning.LONGEST_PLANNED_STEP_S)
            bolus_left = self._predict(cloud, step, span_s, bolus_left, jumps, random)
            particles.values(cloud, _scatter(weights.size), self._noise_sd[0], draws)
            course.append(_summaries(draws, weights, particles.bleeding(cloud, weights)[0]))
        return course

    def save(self) -> State:
        return {
            "cloud": self._cloud.copy(),
            "weights": self._weights.copy(),
            "random": self._random.copy(),
            "drugs": self._drugs.copy(),
            "flags_left_s": np.array(list(self._flags_left_s.values())),
            "amounts": np.array([self._bolus_left, self._cells_left]),
            "progress": np.array([self._monitored_s, self._silent_s, self._coasting]),
        }

    def restore(self, state: State) -> None:
        self._cloud = state["cloud"].copy()
        self._weights = state["weights"].copy()
        self._random = state["random"].copy()
        self._drugs = state["drugs"].copy()
        self._flags_left_s = dict(zip(_FLAG_HOLDS_S, state["flags_left_s"].tolist(), strict=True))
        self._bolus_left, self._cells_left = state["amounts"].tolist()
        self._monitored_s, self._silent_s, coasting = state["progress"].tolist()
        self._coasting = bool(coasting)

    def _raise_if(self, condition: bool, flag: str) -> None:
        if condition:
            self._flags_left_s[flag] = _FLAG_HOLDS_S[flag]

    def _remember_drug(self) -> None:
        """A drug's effect outlasts its flag, and for all that time would pass for a bleed."""
        left_s = self._flags_left_s
        if left_s["drug_changed"] or left_s["confounded_by_drug"]:
            alarmed = particles.bleeding(self._cloud, self._weights)[0] > 0.5
            self._raise_if(alarmed, "confounded_by_drug")

    def _too_much_fluid(self, step: Step) -> bool:
        litres = sum(bolus.amount for bolus in step.boluses if bolus.drug == "fluid") / 1000
        rate = step.rates.get("fluid", 0.0) / 1000
        if not (litres or rate or self._bolus_left):
            return False
        swelling = self._weights @ (self._cloud[model.VENOUS] / self._cloud[model.V0])
        return bool(litres > tuning.LARGEST_BOLUS or rate > tuning.FASTEST_FLUID or swelling > 0.5)

    def _settle_losses(self, span_s: float) -> None:
        """Keep the blood lost in convincing bleeds, and slowly take back what was only possible."""
        if particles.bleeding(self._cloud, self._weights)[0] > tuning.CONVINCED:
            cells = float(self._weights @ self._cloud[model.RED_CELLS])
            self._cells_left = min(cells, self._cells_left)
        else:
            self._cells_left += (1 - self._cells_left) * span_s / tuning.MARROW_LAG_S
            share = -math.expm1(-span_s / tuning.DOUBT_LAG_S)
            particles.give_back(self._cloud, self._cells_left, share)

    def _predict(
        self,
        cloud: Cloud,
        step: Step,
        span_s: float,
        bolus_left: float,
        jumps: tuning.Jumps,
        random: Stream,
    ) -> float:
        """Move a cloud through a step's last `span_s`. Returns the litres of bolus still to run."""
        fluid = min(step.rates.get("fluid", 0.0) / 1000, tuning.FASTEST_FLUID)
        boluses = [(b.age_s / 60, b.amount / 1000) for b in step.boluses if b.drug == "fluid"]
        remaining = span_s / 60
        for age, litres in [*sorted(boluses, reverse=True), (0.0, 0.0)]:
            if age < remaining:
                bolus_left = particles.advance(
                    cloud, remaining - age, fluid, bolus_left, self._prior, jumps, random
                )
                remaining = age
            bolus_left = min(bolus_left + litres, tuning.LARGEST_BOLUS)
        if self._bedside:
            particles.age(cloud, step.duration_s / 60, self._tuning, self._widest)
        return bolus_left

    def _condition(self, step: Step) -> None:
        cloud, weights, scores = self._cloud, self._weights, np.zeros(self._weights.size)
        pressure_sd, hematocrit_sd, output_sd = self._noise_sd
        rest = (self._tuning.surprise, self._bedside, scores)
        if reading := step.readings.get("map"):
            if "cuff_pressure" in step.flags:
                pressure_sd = math.hypot(pressure_sd, tuning.CUFF_NOISE_SD)
            mmhg = min(max(float(reading.value), 0.0), 300.0)
            surprised = readings.score_pressure(cloud, weights, mmhg, pressure_sd, *rest)
            self._raise_if(surprised, "unexplained_map")
        for name, row, scale, highest, noise_sd in (
            ("hematocrit", model.H0, 0.01, 0.9, hematocrit_sd),
            ("cardiac_output", model.Q0, 1.0, 40.0, output_sd),
        ):
            if reading := step.readings.get(name):
                value = min(max(reading.value * scale, 0.0), highest)
                surprised = readings.score_other(cloud, weights, row, value, noise_sd, *rest)
                self._raise_if(surprised, f"unexplained_{name}")
        if particle.reweigh(weights, scores) < weights.size / 2:
            offset = randomness.uniform(self._random)
            self._cloud, self._weights = particle.resample(cloud, weights, weights.size, offset)
        if self._prior.plain:
            particles.walk(self._cloud, self._prior, self._random)


def _summaries(draws: Floats, weights: Floats, chance: float) -> dict[str, Summary]:
    rows = particle.summarise(draws, weights).tolist()
    summaries = {name: Summary(*row) for name, row in zip(VALUES, rows, strict=False)}
    return {**summaries, "p_bleeding": Summary(chance, 0.0, chance, chance, chance)}
