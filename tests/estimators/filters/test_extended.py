import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from estimators.filters.extended import condition, predict_covariance


@pytest.mark.parametrize("n", [1, 3, 6])
def test_a_linear_problem_gives_the_kalman_filters_answer(n):
    rng = np.random.default_rng(n)
    peer = KalmanFilter(n, 1)
    peer.x = np.zeros(n)
    peer.F = 0.8 * np.eye(n) + 0.1 * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6)
    peer.Q = 0.1 * np.eye(n) + 0.02
    peer.H = rng.normal(size=(1, n))
    peer.R = np.array([[0.3]])
    mean, covariance, scratch = np.zeros(n), np.eye(n), np.empty((n, n))
    for reading in rng.normal(size=50):
        peer.predict()
        peer.update(reading)
        mean = peer.F @ mean
        predict_covariance(covariance, peer.F, peer.Q, scratch)
        innovation = reading - peer.H[0] @ mean
        density, variance = condition(mean, covariance, peer.H[0], innovation, 0.3, scratch[0])
        assert density == pytest.approx(peer.log_likelihood)
        assert variance == pytest.approx(peer.S[0, 0])
    np.testing.assert_allclose(mean, peer.x, atol=1e-10)
    np.testing.assert_allclose(covariance, peer.P, atol=1e-10)
    assert np.array_equal(covariance, covariance.T)
