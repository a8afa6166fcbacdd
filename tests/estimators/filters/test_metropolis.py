import numpy as np
from scipy import stats

from estimators.filters import metropolis


def sample(log_likelihood, dimensions, key=1, steps=3000):
    chains = metropolis.start(dimensions, 50)
    for step in range(steps):
        metropolis.propose(chains, key, step, 0.7)
        metropolis.decide(chains, key, step, log_likelihood(chains.proposed))
        if step >= 200:
            metropolis.record(chains)
    return metropolis.chain_moments(chains)


def test_a_linear_measurement_gives_the_conjugate_posterior():
    gradient, reading, noise = np.array([1.0, 2.0]), 3.0, 0.5
    covariance = np.linalg.inv(np.eye(2) + np.outer(gradient, gradient) / noise)
    means, covariances = sample(lambda z: -0.5 * (gradient @ z - reading) ** 2 / noise, 2)
    assert np.allclose(means.mean(0), covariance @ gradient * reading / noise, atol=0.04)
    assert np.allclose(covariances.mean(0), covariance, atol=0.04)


def test_impossible_positions_are_never_taken():
    means, covariances = sample(lambda z: np.where(z[0] > 0.5, 0.0, -np.inf), 1)
    mean, variance = stats.truncnorm.stats(0.5, np.inf)
    assert abs(means.mean() - mean) < 0.02
    assert abs(covariances.mean() - variance) < 0.02


def test_the_key_alone_decides_the_chains_and_they_all_differ():
    first, again, other = (sample(lambda z: 0 * z[0], 1, key, 250)[0] for key in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.unique([first, other]).size == 100
