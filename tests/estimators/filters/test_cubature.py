import numpy as np
import pytest
from filterpy.kalman import CubatureKalmanFilter, KalmanFilter

from estimators.filters import cubature


def covariances(roots):
    return np.einsum("ijk,ljk->kil", roots, roots)


def random_bank(rng, n, m):
    return rng.normal(size=(n, m)), np.tril(rng.normal(size=(m, n, n))).transpose(1, 2, 0).copy()


def predict(means, roots, d, radius, state, function, noise):
    points = np.empty((d, 2 * d, means.shape[1]))
    cubature.draw(means, roots, radius, points)
    cubature.replace(means, roots, state, function(points), radius, noise)


def test_a_linear_problem_gives_the_kalman_filters_answer_in_every_member():
    rng = np.random.default_rng(0)
    means, roots = random_bank(rng, 4, 5)
    gradient, drifts = np.array([0.0, 1.0, -2.0, 0.5]), np.array([0.1, 0.0, 0.3, 0.02])
    noise = rng.uniform(0.1, 2, 5)
    peers = [KalmanFilter(4, 1) for _ in range(5)]
    for k, peer in enumerate(peers):
        peer.x, peer.P, peer.Q = means[:, k].copy(), covariances(roots)[k], np.diag(drifts)
        peer.F = np.array([[0.9, 0, 0, 0.1], [0.5, 0.7, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        peer.H, peer.R = gradient[None], noise[k]
    predicted, variances = np.empty(5), np.empty(5)
    for reading in rng.normal(size=40):
        gained = np.repeat(drifts[:, None], 5, axis=1)
        predict(means, roots, 2, np.sqrt(2), 1, lambda x: 0.5 * x[0] + 0.7 * x[1], gained)
        cubature.blend(means, roots, 0, np.full(5, 0.9), 3, np.full(5, 0.1))
        cubature.add_noise(roots, gained)
        cubature.project(means, roots, gradient, predicted, variances)
        cubature.condition(means, roots, gradient, reading - predicted, noise)
        for peer in peers:
            peer.predict()
            peer.update(reading)
        np.testing.assert_allclose(variances + noise, [peer.S.item() for peer in peers])
    np.testing.assert_allclose(means.T, [peer.x for peer in peers], atol=1e-10)
    np.testing.assert_allclose(covariances(roots), [peer.P for peer in peers], atol=1e-10)
    assert not np.triu(roots.transpose(2, 0, 1), 1).any()


def bent(x):
    return np.sin(x[0]) * x[1] + 0.3 * x[2] ** 2


def test_a_nonlinear_prediction_agrees_with_filterpys_cubature_filter():
    means, roots = random_bank(np.random.default_rng(1), 3, 1)
    roots *= np.sign(np.diagonal(roots[..., 0]))[None, :, None]
    peer = CubatureKalmanFilter(3, 1, 1.0, None, lambda x, _: [x[0], x[1], bent(x)])
    peer.x, peer.P, peer.Q = means.copy(), covariances(roots)[0], 0.2 * np.eye(3)
    peer.predict()
    noise = np.full((3, 1), 0.2)
    predict(means, roots, 3, np.sqrt(3), 2, bent, noise)
    cubature.add_noise(roots, noise)
    np.testing.assert_allclose(means, peer.x)
    np.testing.assert_allclose(covariances(roots)[0], peer.P, atol=1e-12)


def test_a_small_radius_gives_the_extended_filters_prediction():
    means, roots = random_bank(np.random.default_rng(2), 3, 1)
    a, b, c = means[:, 0]
    jacobian = np.array([[1, 0, 0], [0, 1, 0], [np.cos(a) * b, np.sin(a), 0.6 * c]])
    expected = jacobian @ covariances(roots)[0] @ jacobian.T
    noise = np.zeros((3, 1))
    predict(means, roots, 3, 1e-4, 2, bent, noise)
    cubature.add_noise(roots, noise)
    assert means[2, 0] == pytest.approx(bent((a, b, c)), abs=1e-6)
    np.testing.assert_allclose(covariances(roots)[0], expected, atol=1e-6)


@pytest.mark.parametrize("certain", [[], [0], [1, 3], [0, 1, 2, 3]])
def test_noise_is_added_to_a_full_root_even_where_states_have_no_variance(certain):
    rng = np.random.default_rng(3)
    roots, noise = rng.normal(size=(4, 4, 3)), rng.random((4, 3))
    roots[certain], noise[certain] = 0.0, 0.0
    expected = covariances(roots) + [np.diag(each) for each in noise.T]
    cubature.add_noise(roots, noise)
    np.testing.assert_allclose(covariances(roots), expected, atol=1e-12)
    assert not np.triu(roots.transpose(2, 0, 1), 1).any()
