"""Carrying a grid over (alpha, gamma) through a table of events.

The drug's course depends on alpha alone, so a grid has one state a row: `rows` is (n, 4), with
alpha, x1, x2 and x3. `points` is (4, n m), and holds for each point GAMMA, its MASS, and a normal
belief (C50_MEAN, C50_VARIANCE) about c = log C50. Where C50 is known and constant that variance is
zero, and this is the paper's filter.

A reading y bears on the logit z = gamma (log x3 - c), through y = 100 / (1 + e^z) + noise. With L
its likelihood averaged over z, the moments of c are matched by

    mean -= gamma variance (d log L / dz)        variance += (gamma variance)^2 (d2 log L / dz2)

The loops over points have no calls and no branches, so that they compile to vector instructions.
"""

import math

import numpy as np

from estimators.blockade.model import TRACE, advance
from estimators.blockade.record import BOLUS, MINUTES, NOISE, RATE, READING, UNRECORDED
from estimators.compiled import kernel
from estimators.filters.grid import reframe, weigh
from estimators.interface import Floats

GAMMA, MASS, C50_MEAN, C50_VARIANCE = range(4)

# A grid's traits. Log C50 relaxes to HOME at RELAXATION a minute, and wanders within SPREAD.
# Readings scatter by WOBBLE in the logit, and OUTLIER is the density of an unrelated one.
HOME, SPREAD, RELAXATION, WOBBLE, OUTLIER = range(5)

NEARLY_LINEAR = 0.05
"""Below this variance of the logit, the Hill curve is taken as straight."""
UNRECORDED_VARIANCE = 0.3
"""Added to that of log C50 when drug has to be supposed, since its amount is a guess."""
FARTHEST_JUMP = 4.0
"""Of log C50, to explain a reading."""
SHOULDER_VARIANCE = 0.5
"""How softly, in the logit, a reading at the end of the scale bounds the block."""
_NORMAL = 1.0 / math.sqrt(2.0 * math.pi)


@kernel
def step_all(
    events: Floats, rows: Floats, points: Floats, traits: Floats, frames: Floats, out: Floats
) -> None:
    """Carry several grids. `out[k]` gets the readings' log density, and 1 if grid k should move."""
    better = np.empty(5)
    for k in range(rows.shape[0]):
        out[k, 0] = carry(events, rows[k], points[k], traits[k])
        masses = points[k, MASS].reshape((rows.shape[1], -1))
        out[k, 1] = reframe(frames[k], masses, better)


@kernel
def carry(events: Floats, rows: Floats, points: Floats, traits: Floats) -> float:
    """Take one grid through the events, in place. Returns the log density of their readings."""
    size = points.shape[1]
    columns = size // rows.shape[0]
    work = np.empty((4, size))
    log_density = unrelaxed = 0.0
    for e in range(events.shape[0]):
        event = events[e]
        dose(event, rows)
        unrelaxed += event[MINUTES]
        if event[NOISE] > 0.0 or event[UNRECORDED] > 0.0 or e == events.shape[0] - 1:
            added = UNRECORDED_VARIANCE if event[UNRECORDED] > 0.0 else 0.0
            _wander(points, traits, unrelaxed, added)
            unrelaxed = 0.0
        if event[NOISE] > 0.0:
            for i in range(rows.shape[0]):
                log_effect = math.log(rows[i, 3] + TRACE)
                for j in range(columns):
                    work[0, i * columns + j] = log_effect
            log_density += math.log(_condition(event[READING], event[NOISE], points, traits, work))
    return log_density


@kernel
def dose(event: Floats, rows: Floats) -> None:
    """Move each row's drug through one event, in place."""
    for i in range(rows.shape[0]):
        alpha = rows[i, 0]
        q = math.exp(-alpha * event[MINUTES])
        x1, x2, x3 = advance(rows[i, 1], rows[i, 2], rows[i, 3], event[RATE], q)
        rows[i, 1] = x1 + 10.0 * alpha * event[BOLUS]
        rows[i, 2], rows[i, 3] = x2 + event[UNRECORDED], x3 + event[UNRECORDED]


@kernel
def _wander(points: Floats, traits: Floats, minutes: float, added: float) -> None:
    """An Ornstein-Uhlenbeck step of log C50."""
    kept, home = math.exp(-traits[RELAXATION] * minutes), traits[HOME]
    added += traits[SPREAD] ** 2 * (1.0 - kept * kept)
    means, variances = points[C50_MEAN], points[C50_VARIANCE]
    for k in range(means.size):
        means[k] = home + kept * (means[k] - home)
        variances[k] = kept * kept * variances[k] + added


@kernel
def _condition(y: float, sd: float, points: Floats, traits: Floats, work: Floats) -> float:
    """Condition on a reading, given log x3 in `work[0]`. Returns its predictive density."""
    gammas, masses = points[GAMMA], points[MASS]
    means, variances = points[C50_MEAN], points[C50_VARIANCE]
    log_effects, density, slope, bend = work[0], work[1], work[2], work[3]
    wobble, outlier = traits[WOBBLE] ** 2, traits[OUTLIER]
    typical = 0.0
    for k in range(masses.size):
        slope[k] = gammas[k] * (log_effects[k] - means[k])
        bend[k] = gammas[k] * gammas[k] * variances[k] + wobble
        typical += masses[k] * bend[k]
    if typical < NEARLY_LINEAR:
        _linearised(y, sd, density, slope, bend)
    else:
        _integrated(y, sd, density, slope, bend)

    # A reading that is more likely an outlier than not may also be a jump of C50, as after a
    # reversal drug. Matching the moments of both leaves a wide belief for the next to settle.
    jumps = 1.0 if traits[RELAXATION] > 0.0 else 0.0
    seen = math.log(100.0 / min(max(y, 1.0), 99.0) - 1.0)
    for k in range(masses.size):
        density[k] += outlier
        share = 1.0 / density[k]
        gain = gammas[k] * variances[k]
        first = slope[k] * share
        gap = log_effects[k] - seen / gammas[k] - means[k]
        jump = jumps * max(outlier * share - 0.5, 0.0) if abs(gap) < FARTHEST_JUMP else 0.0
        means[k] += jump * gap - gain * first
        variance = variances[k] + gain * gain * (bend[k] * share - first * first)
        variances[k] = max(variance, 1e-3 * variances[k]) + jump * (1.0 - jump) * gap * gap
    return weigh(masses, density)


@kernel
def _linearised(y: float, sd: float, density: Floats, slope: Floats, bend: Floats) -> None:
    """Turn the logit's mean (in `slope`) and variance (in `bend`) into L, L' and L''."""
    for k in range(density.size):
        response = 100.0 / (1.0 + _exp(slope[k]))
        steepness = -0.01 * response * (100.0 - response)
        precision = 1.0 / (steepness * steepness * bend[k] + sd * sd)
        error = y - response
        likelihood = _NORMAL * math.sqrt(precision) * _exp(-0.5 * error * error * precision)
        score = steepness * error * precision
        density[k], slope[k] = likelihood, likelihood * score
        bend[k] = likelihood * (score * score - steepness * steepness * precision)


@kernel
def _integrated(y: float, sd: float, density: Floats, slope: Floats, bend: Floats) -> None:
    """The same for a wide logit, with the likelihood as a bump plus a step, which both integrate.

    The step is what a reading near the end of the scale says: the block is at least this deep.
    """
    side = 1.0 if y < 50.0 else -1.0
    bump, centre, width, plateau, shoulder = outline(min(y, 100.0 - y), sd)
    for k in range(density.size):
        z = side * slope[k]
        a = 1.0 / math.sqrt(bend[k] + width * width)
        s = (centre - z) * a
        near = bump * width * a * _exp(-0.5 * s * s)
        b = 1.0 / math.sqrt(bend[k] + SHOULDER_VARIANCE)
        t = (z - shoulder) * b
        edge = plateau * _NORMAL * _exp(-0.5 * t * t)
        # The normal tail by Abramowitz and Stegun, 26.2.16.
        r = 1.0 / (1.0 + 0.33267 * abs(t))
        tail = edge * r * (0.4361836 + r * (-0.1201676 + r * 0.937298))
        density[k] = near + (plateau - tail if t > 0.0 else tail)
        slope[k] = side * (near * s * a + edge * b)
        bend[k] = near * (s * s - 1.0) * a * a - edge * t * b * b


@kernel
def outline(y: float, sd: float) -> tuple[float, float, float, float, float]:
    """For y <= 50, the bump's height, centre and SD and the step's height and place, in the logit.

    Both are placed by where the true likelihood is at half their height.
    """
    peak = _NORMAL / sd
    floor = math.exp(-0.5 * (y / sd) ** 2)
    half = y + math.sqrt(y * y + 2.0 * math.log(2.0) * sd * sd)
    shoulder = math.log(100.0 / min(half, 90.0) - 1.0)
    if y < 0.01 * sd:
        return 0.0, 0.0, 1.0, peak * floor, shoulder
    reach = sd * math.sqrt(-2.0 * math.log(0.5 + 0.5 * floor))
    deep, light = math.log(100.0 / (y - reach) - 1.0), math.log(100.0 / (y + reach) - 1.0)
    return peak * (1.0 - floor), (deep + light) / 2, (deep - light) / 2.355, peak * floor, shoulder


@kernel
def _exp(x: float) -> float:
    """exp(x), held to e^-40 and e^40, in arithmetic that vectorises. Good to 1e-8 of its value."""
    x = 40.0 if x > 40.0 else x
    x = (-40.0 if x < -40.0 else x) / 256.0
    y = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))
    y = 1.0 + x * (1.0 + x * (0.5 + x * (1 / 6 + x * y)))
    for _ in range(8):
        y *= y
    return y
