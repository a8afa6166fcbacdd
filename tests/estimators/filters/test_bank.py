import numpy as np
import pytest
from scipy import optimize, special, stats

from estimators.filters.bank import normalise, summarise


def summary_of(weights, means, sds):
    summary = np.empty(5)
    summarise(*(np.array(each, dtype=float) for each in (weights, means, sds)), summary)
    return summary


def test_log_weights_far_below_underflow_are_normalised():
    given = np.array([-5000.0, -5001.0, -np.inf, -5003.0])
    log_weights, weights = given.copy(), np.empty(4)
    assert normalise(log_weights, weights) == pytest.approx(special.logsumexp(given))
    np.testing.assert_allclose(weights, special.softmax(given))
    np.testing.assert_allclose(np.exp(log_weights), weights)


def test_weights_do_not_depend_on_where_the_arrays_lie_in_memory():
    for given in np.random.default_rng(0).normal(size=(20, 11)):
        results = set()
        for gap in (11, 16, 500):
            memory = np.zeros(600)
            memory[:11] = given
            normalise(memory[:11], memory[gap : gap + 11])
            results.add(memory[gap : gap + 11].tobytes())
        assert len(results) == 1


@pytest.mark.parametrize("seed", range(20))
def test_quantiles_are_those_of_the_mixture(seed):
    rng = np.random.default_rng(seed)
    weights, means = rng.dirichlet(np.ones(4)), rng.normal(0, 3, 4)
    sds = np.exp(rng.normal(0, 1, 4))
    mean, sd, *quantiles = summary_of(weights, means, sds)
    assert mean == pytest.approx(weights @ means)
    assert sd**2 == pytest.approx(weights @ (sds**2 + means**2) - mean**2)
    for p, found in zip((0.1, 0.5, 0.9), quantiles, strict=True):
        exact = optimize.brentq(lambda x, p=p: weights @ stats.norm.cdf(x, means, sds) - p, -99, 99)
        assert found == pytest.approx(exact, abs=2e-3 * sd)


def test_members_with_no_spread_are_point_masses():
    assert summary_of([1.0], [7.0], [0.0]).tolist() == [7.0, 0.0, 7.0, 7.0, 7.0]
    np.testing.assert_allclose(summary_of([0.3, 0.7], [0, 10], [0, 0])[2:], [0, 10, 10], atol=1e-2)
