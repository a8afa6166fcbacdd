import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from estimators.filters import particle, randomness


def test_the_generator_gives_the_published_splitmix64_sequence():
    random = randomness.stream(1234567)
    published = (6457827717110365317, 3203168211198807973, 9817491932198370423)
    assert [randomness.uniform(random) for _ in published] == [
        ((each >> 11) + 1) / 2**53 for each in published
    ]


def test_normal_draws_are_standard_normal():
    random = randomness.stream(0)
    assert stats.kstest([randomness.normal(random) for _ in range(5000)], "norm").pvalue > 0.01


def test_a_particle_filter_agrees_with_the_exact_kalman_filter():
    random, count = np.random.default_rng(0), 20_000
    cloud = random.normal(0, 1, (1, count)).astype(np.float32)
    weights = np.full(count, 1 / count)
    mean, variance, resamplings = 0.0, 1.0, 0
    for reading in np.sin(np.arange(30) / 3):
        cloud[0] = 0.9 * cloud[0] + random.normal(0, 0.5, count)
        if particle.reweigh(weights, -0.5 * (reading - cloud[0]) ** 2 / 0.2) < count / 2:
            cloud, weights = particle.resample(cloud, weights, count, 1 - random.random())
            resamplings += 1
        mean, variance = 0.9 * mean, 0.81 * variance + 0.25
        gain = variance / (variance + 0.2)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        exact = [mean, variance**0.5, *stats.norm.ppf([0.1, 0.5, 0.9], mean, variance**0.5)]
        assert particle.summarise(cloud.astype(float), weights)[0] == pytest.approx(
            exact, abs=0.025
        )
    assert resamplings > 5


def test_weights_survive_a_reading_that_only_a_weightless_particle_explains():
    weights = np.array([1.0, 0.0])
    assert particle.reweigh(weights, np.array([-1e6, -1e3])) == pytest.approx(1)
    assert weights == pytest.approx([0, 1])


@given(st.integers(0, 1000), st.integers(1, 300))
def test_resampling_copies_each_particle_in_proportion_to_its_weight(seed, count):
    random = np.random.default_rng(seed)
    weights = random.dirichlet(np.full(50, 0.3))
    cloud, _ = particle.resample(np.arange(50)[None], weights, count, 1 - random.random())
    assert np.abs(np.bincount(cloud[0], minlength=50) - count * weights).max() < 1


@given(st.integers(0, 1000), st.integers(1, 400), st.floats(0, 1))
def test_percentiles_are_exact_with_ties_and_heavy_tails(seed, count, share_of_zeros):
    random = np.random.default_rng(seed)
    values = random.standard_cauchy(count) ** 3 * (random.random(count) > share_of_zeros)
    weights = random.dirichlet(np.ones(count))
    expected = np.quantile(values, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf")
    assert particle.summarise(values[None], weights)[0, 2:].tolist() == expected.tolist()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_diverged_particle_shows_in_the_summary(bad):
    assert np.isnan(particle.summarise(np.array([[1.0, bad]]), np.full(2, 0.5))).all()
