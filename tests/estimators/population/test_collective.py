import numpy as np
import pytest

from app.pipeline.cases import case_samples
from app.pipeline.offline import steps
from benchmarks.accuracy.fit import SHIFTED, START
from estimators.hemorrhage import fitting, virtual
from estimators.population.collective import fit
from estimators.population.prior import Parameter, Population
from estimators.population.subject import Subject

NAMES = ("level", "slope", "ignored", "absent")
LINES = Population("start", "lines", {n: Parameter(0, 1, -10, 10, basis="assumed") for n in NAMES})
TIMES = np.linspace(-1, 1, 200)


def lines(levels, slopes, noise):
    def predict(parameters):
        return {"y": parameters[:, :1] + parameters[:, 1:2] * TIMES}

    return [
        Subject(NAMES[:3], {"y": level + slope * TIMES + noise()}, {"y": 0.1}, predict)
        for level, slope in zip(levels, slopes, strict=True)
    ]


@pytest.fixture(scope="module")
def cohort():
    random = np.random.default_rng(0)
    truth = random.multivariate_normal([2, -1], [[4, 0.8], [0.8, 0.25]], 40).T
    return truth, fit(lines(*truth, lambda: random.normal(0, 0.1, TIMES.size)), LINES)


def test_well_measured_parameters_get_the_cohorts_own_mean_spread_and_correlation(cohort):
    truth, result = cohort
    assert result.population.column("mean")[:2] == pytest.approx(truth.mean(axis=1), abs=0.12)
    assert result.population.column("sd")[:2] == pytest.approx(truth.std(axis=1), abs=0.12)
    assert result.population.correlation[0][1] == pytest.approx(np.corrcoef(truth)[0, 1], abs=0.2)
    assert np.mean([each["y"] for each in result.misfit]) == pytest.approx(0.1, rel=0.05)


def test_parameters_that_no_recording_bears_on_are_kept_exactly(cohort):
    fitted = cohort[1].population
    assert [fitted.parameters[n] for n in NAMES[2:]] == [LINES.parameters[n] for n in NAMES[2:]]
    assert fitted.correlation[2] == (0, 0, 1, 0)
    assert Population.from_json(fitted.to_json()) == fitted


def test_two_parameters_seen_only_as_a_sum_share_the_shift_and_keep_their_spread():
    random = np.random.default_rng(1)
    sums = random.normal(2, 2**0.5, 30)
    subjects = [
        Subject(
            NAMES[:2], {"y": np.full(5, each)}, {"y": 0.1}, lambda p: {"y": p @ np.ones((2, 5))}
        )
        for each in sums
    ]
    fitted = fit(subjects, LINES).population
    assert fitted.column("mean")[:2] == pytest.approx([sums.mean() / 2] * 2, abs=0.3)
    assert fitted.column("sd")[:2] == pytest.approx([1, 1], abs=0.25)


def test_slow_noise_is_not_taken_for_differences_between_subjects():
    random = np.random.default_rng(2)
    root = np.linalg.cholesky(np.exp(-np.abs(TIMES[:, None] - TIMES) / 0.3))
    subjects = lines(np.zeros(30), np.zeros(30), lambda: 4 * root @ random.normal(size=TIMES.size))
    least_squares = np.std([np.polyfit(TIMES, each.measured["y"], 1)[0] for each in subjects])
    assert fit(subjects, LINES).population.parameters["slope"].sd < 0.7 * least_squares


def test_subjects_beyond_a_bound_are_reported_and_the_population_stays_valid():
    result = fit(lines([12, 13, 14], [0, 0, 0], lambda: 0), LINES)
    assert result.at_bound["level"] > 0.5
    Population.from_json(result.population.to_json())


def test_a_model_that_fails_for_some_parameters_still_fits():
    def predict(parameters):
        return {"y": np.where(parameters < -0.5, np.nan, parameters) * np.ones(4)}

    subjects = [
        Subject(NAMES[:1], {"y": np.full(4, y)}, {"y": 0.1}, predict) for y in (1, 1.2, 1.4)
    ]
    assert fit(subjects, LINES).population.parameters["level"].mean == pytest.approx(1.2, abs=0.2)


def test_too_few_subjects_are_refused():
    with pytest.raises(ValueError, match="at least 3 subjects"):
        fit(lines([0, 0], [0, 0], lambda: 0), LINES)


def test_a_shifted_population_of_bleeding_patients_is_recovered():
    cases = [virtual.study(SHIFTED, seed, 7200) for seed in range(12)]
    subjects = [
        fitting.subject(list(steps(case_samples(case), fitting.INPUTS, 60)), case.covariates, START)
        for case in cases
    ]
    fitted = fit(subjects, START).population
    errors = np.abs(fitted.column("mean") - SHIFTED.column("mean")) / START.column("sd")
    assert errors[:4].max() < 0.45
    assert errors.max() < 1
    assert (fitted.column("sd") / START.column("sd")).min() > 0.45
