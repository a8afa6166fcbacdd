import numpy as np
import pytest
from scipy.signal import lfilter

from estimators.filters.noise_levels import learn, relax


@pytest.mark.parametrize("start", [1.0, 30.0])
def test_a_kalman_filter_learns_the_variances_that_made_its_readings(start):
    rng, count = np.random.default_rng(0), 12000
    fades, truth = np.array([0.7, 0.98]), np.array([9.0, 25.0, 2.0])
    readings = rng.normal(0, np.sqrt(truth[2]), count)
    for fade, variance in zip(fades, truth, strict=False):
        readings += lfilter([np.sqrt(variance * (1 - fade**2))], [1, -fade], rng.normal(size=count))

    home = np.log(np.full(3, start))
    levels, spread, slopes = home.copy(), 2 * np.eye(3), np.zeros((3, 3, 2))
    mean, covariance = np.zeros(2), start * np.eye(2)
    for reading in readings:
        variances = np.exp(levels)
        mean *= fades
        covariance = covariance * np.outer(fades, fades) + np.diag(variances[:2] * (1 - fades**2))
        innovation, variance = reading - mean.sum(), covariance.sum() + variances[2]
        gains = covariance.sum(axis=1) / variance
        mean += gains * innovation
        covariance -= np.outer(gains, gains) * variance
        relax(levels, spread, home, 2.0, 1 - 1e-6)
        learn(levels, spread, slopes, fades, gains, innovation, variance)

    assert np.exp(levels) == pytest.approx(truth, rel=0.3)


def test_levels_left_alone_return_to_their_prior():
    levels, covariance = np.array([3.0, -2.0]), np.full((2, 2), 0.01)
    relax(levels, covariance, np.array([1.0, 1.0]), 2.0, 0.0)
    assert levels.tolist() == [1, 1]
    assert covariance.tolist() == [[2, 0], [0, 2]]
