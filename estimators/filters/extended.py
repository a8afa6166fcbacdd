"""The extended Kalman filter's two steps, in place and with no allocation.

The model propagates the mean and works out the Jacobians; these kernels do the rest:

    mean[:] = f(mean)
    predict_covariance(covariance, F, Q, scratch)
    log_likelihood, variance = condition(mean, covariance, H, y - h(mean), R, scratch[0])

Several measurements with independent noise are taken one after another.
"""

import math

from estimators.compiled import kernel
from estimators.interface import Floats

LOG_2PI = math.log(2 * math.pi)


@kernel
def predict_covariance(
    covariance: Floats, jacobian: Floats, noise: Floats, scratch: Floats
) -> None:
    """P = F P F' + Q, kept exactly symmetric. All four are (n, n). Zeros of F cost little."""
    n = covariance.shape[0]
    for i in range(n):
        for j in range(n):
            scratch[i, j] = 0.0
        for k in range(n):
            slope = jacobian[i, k]
            if slope != 0.0:
                for j in range(n):
                    scratch[i, j] += slope * covariance[k, j]
    for j in range(n):
        for i in range(j, n):
            covariance[i, j] = noise[i, j]
        for k in range(n):
            slope = jacobian[j, k]
            if slope != 0.0:
                for i in range(j, n):
                    covariance[i, j] += scratch[i, k] * slope
        for i in range(j + 1, n):
            covariance[j, i] = covariance[i, j]


@kernel
def condition(
    mean: Floats,
    covariance: Floats,
    gradient: Floats,
    innovation: float,
    noise_variance: float,
    cross: Floats,
) -> tuple[float, float]:
    """Condition on one scalar measurement with gradient H (n,), innovation e and noise variance R.

        S = H P H' + R        m += P H' e / S        P -= P H' H P / S

    Returns the log density of the innovation, and S. `cross` (n,) is left holding P H'.
    """
    n = mean.shape[0]
    explained = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += covariance[i, j] * gradient[j]
        cross[i] = total
        explained += gradient[i] * total
    variance = max(explained, 0.0) + noise_variance
    for i in range(n):
        gain = cross[i] / variance
        mean[i] += gain * innovation
        for j in range(i + 1):
            covariance[i, j] -= gain * cross[j]
            covariance[j, i] = covariance[i, j]
    return -0.5 * (LOG_2PI + math.log(variance) + innovation * innovation / variance), variance
