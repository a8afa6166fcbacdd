import numpy as np
import pytest
from scipy import stats

from estimators.filters import grid

SHAPE = (31, 21)


def moments(frame, masses):
    points = np.array(
        [each.ravel() for each in np.broadcast_arrays(*grid.coordinates(frame, SHAPE))]
    )
    return points @ masses.ravel(), np.cov(points, aweights=masses.ravel(), ddof=0)


def normalised(log_masses):
    masses = np.exp(log_masses - log_masses.max())
    return masses / masses.sum()


def test_weighing_is_bayes_rule():
    masses = np.array([0.5, 0.25, 0.25])
    assert grid.weigh(masses, np.array([0.2, 0.8, 0.0])) == pytest.approx(0.3)
    assert masses == pytest.approx([1 / 3, 2 / 3, 0])


@pytest.mark.parametrize("correlation", [0.0, 0.99, -0.9])
def test_the_grid_finds_a_sharp_posterior_far_outside_it(correlation):
    mean, sd = np.array([9.0, -7.0]), np.array([0.01, 0.2])
    covariance = np.outer(sd, sd) * [[1, correlation], [correlation, 1]]

    def replay(frame):
        points = np.stack(np.broadcast_arrays(*grid.coordinates(frame, SHAPE)), axis=-1)
        return normalised(stats.multivariate_normal(mean, covariance).logpdf(points))

    frame = grid.spanning(np.zeros(2), np.eye(2), 4, SHAPE)
    frame, masses = grid.follow(frame, replay(frame), replay, passes=60)
    found_mean, found_covariance = moments(frame, masses)
    assert (np.abs(found_mean - mean) < 0.01 * sd).all()
    assert found_covariance == pytest.approx(covariance, rel=0.02, abs=1e-6)
    assert not grid.reframe(frame, masses, np.empty(5))


def test_the_papers_scalar_example_matches_a_brute_force_posterior():
    """dx/dt = -10 a x, with a 12.5 prior SDs out and x(0) four."""
    times = np.arange(1.0, 30.0)
    readings = 140 * np.exp(-10 * 0.005 * times) + np.random.default_rng(0).normal(0, 5, times.size)

    def log_posterior(log_a, start, count):
        total = stats.norm(-3.3, 0.16).logpdf(log_a) + stats.norm(100, 10).logpdf(start)
        for time, reading in zip(times[:count], readings, strict=False):
            total = total - 0.5 * ((reading - start * np.exp(-10 * np.exp(log_a) * time)) / 5) ** 2
        return total

    def replay(frame):
        return normalised(log_posterior(*grid.coordinates(frame, SHAPE), count))

    count = 0
    frame = grid.spanning(np.array([-3.3, 100]), np.diag([0.16, 10.0]) ** 2, 4, SHAPE)
    masses = replay(frame)
    for time, reading in zip(times, readings, strict=True):
        log_a, start = grid.coordinates(frame, SHAPE)
        state = start * np.exp(-10 * np.exp(log_a) * time)
        grid.weigh(masses.ravel(), stats.norm(state, 5).pdf(reading).ravel())
        count += 1
        frame, masses = grid.follow(frame, masses, replay)

    log_a, start = np.meshgrid(np.linspace(-7, -3, 800), np.linspace(100, 200, 300))
    exact = normalised(log_posterior(log_a, start, count))
    mean, covariance = moments(frame, masses)
    assert mean == pytest.approx([(exact * log_a).sum(), (exact * start).sum()], rel=1e-4)
    assert covariance[0, 0] == pytest.approx((exact * (log_a - mean[0]) ** 2).sum(), rel=0.02)
    assert (np.exp(mean[0]), mean[1]) == pytest.approx((0.005, 140), rel=0.1)
