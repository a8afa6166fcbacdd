import numpy as np
import pytest
from scipy.optimize import lsq_linear

from estimators.filters import horizon


@pytest.mark.parametrize("seed", range(20))
def test_one_step_solves_a_bounded_linear_problem_as_scipy_does(seed):
    rng, n, count = np.random.default_rng(seed), 6, 15
    root, design = rng.normal(size=(n, n)) + 2 * np.eye(n), rng.normal(size=(count, n))
    prior, readings, weights = rng.normal(size=n), 5 * rng.normal(size=count), rng.random(count)
    low, high = np.array([-np.inf, *-rng.random(n - 1)]), rng.random(n)
    point = np.clip(rng.normal(size=n), low, high)
    expected = lsq_linear(
        np.vstack([root, np.sqrt(weights)[:, None] * design]),
        np.concatenate([root @ prior, np.sqrt(weights) * readings]),
        (low, high),
        method="bvls",
    )

    problem = (point, prior, root.T @ root, readings - design @ point, weights)
    hessian, descent, step = np.empty((n, n)), np.empty(n), np.empty(n)
    horizon.normal_equations(*problem, design.T.copy(), hessian, descent)
    fall = horizon.bounded_step(hessian, descent, point, low, high, step)

    assert point + step == pytest.approx(expected.x, abs=1e-8)
    assert horizon.cost(*problem) - fall == pytest.approx(2 * expected.cost)


def test_a_badly_scaled_matrix_is_inverted():
    root = np.random.default_rng(0).normal(size=(5, 9))
    scales = np.outer(*[np.geomspace(1e-5, 1e4, 5)] * 2)
    inverse = np.empty((5, 5))
    horizon.invert(root @ root.T * scales, inverse)
    assert inverse * scales == pytest.approx(np.linalg.inv(root @ root.T))
