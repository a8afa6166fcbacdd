"""The belief about one patient: three Liouville grids, for three degrees of trust in the model.

    exact      the paper's: the model holds and nothing changes
    drifting   C50 wanders, and may jump
    rough      so it does, and the readings also scatter about the model

Each follows its own posterior, and they are weighed by how well they predict the readings. So a
patient who obeys the model gets the paper's sharp estimates, and one who does not gets wide ones.

Laying a grid anew replays the record. To bound that, the older half of a full record is dropped,
and the normal approximation of the posterior as it was at that point becomes the prior.
"""

import math
from functools import partial

import numpy as np

from estimators.blockade import kernels, record
from estimators.blockade.kernels import C50_MEAN, C50_VARIANCE, GAMMA, MASS, OUTLIER
from estimators.blockade.model import TRACE
from estimators.blockade.priors import TUNING, DrugPrior
from estimators.filters import grid
from estimators.interface import Floats, State

EXACT, DRIFTING, ROUGH = FITS = range(3)
SHAPE = (32, 21)
HALF_RECORD = 200
"""In events: with a reading every 20 s, the last one to two hours are replayed."""
_SEARCH_SDS = 10.0
_ORIGIN_ROWS = 256
_LEAST_SD = 5e-4
"""Of log alpha and log gamma in a prior that stands for dropped events."""

_SAVED = (
    "rows", "points", "frames", "weights", "evidence", "events",
    "origin", "priors", "next_priors", "mark", "patience",
)  # fmt: skip


def traits_of(prior: DrugPrior) -> Floats:
    """The traits, as `kernels` has them, of the exact, the drifting and the rough fit."""
    home, spread = prior.mean[2], max(math.sqrt(prior.covariance[2, 2]), TUNING.least_c50_spread)
    relaxation = 0.5 * (prior.drift / spread) ** 2
    outliers = [share / 100.0 for share in TUNING.outlier_shares]
    return np.array(
        [
            [home, spread, 0.0, 0.0, outliers[EXACT]],
            [home, spread, relaxation, 0.0, outliers[DRIFTING]],
            [home, spread, relaxation, prior.wobble, outliers[ROUGH]],
        ]
    )


def lay(frame: Floats, moments: Floats, prior: DrugPrior, rows: Floats, points: Floats) -> float:
    """Put a drug-free grid at a prior, and return the log of the prior mass that it covers.

    `moments` is (4, 3): the mean of the logs of alpha, gamma and C50, then their covariance.
    """
    log_alpha, log_gamma = grid.coordinates(frame, (len(rows), points.shape[1] // len(rows)))
    (mean_a, mean_g, mean_c), (aa, ag, ac), (_, gg, gc), (_, _, cc) = moments.tolist()
    # Gamma given alpha, then C50 given both.
    a = log_alpha - mean_a
    g = log_gamma - mean_g - ag / aa * a
    gg, gc = gg - ag * ag / aa, gc - ag * ac / aa
    distance = -0.5 * (a * a / aa + g * g / gg)
    share, widening = TUNING.unusual_share, TUNING.unusual_spread**2
    masses = (1 - share) * np.exp(distance) + share / widening * np.exp(distance / widening)
    alphas = log_alpha.clip(prior.low[0], prior.high[0])
    gammas = log_gamma.clip(prior.low[1], prior.high[1])
    masses = np.where((alphas == log_alpha) & (gammas == log_gamma), masses + 1e-100, 1e-250)
    total = float(masses.sum())
    rows[:, :1], rows[:, 1:] = np.exp(alphas), 0.0
    points[GAMMA], points[MASS] = np.exp(gammas).ravel(), masses.ravel() / total
    points[C50_MEAN] = (mean_c + ac / aa * a + gc / gg * g).ravel()
    points[C50_VARIANCE] = max(cc - ac * ac / aa - gc * gc / gg, 0.0)
    return math.log(total * grid.cell_area(frame) / (2 * math.pi * math.sqrt(aa * gg)))


class Posterior:
    def __init__(self, prior: DrugPrior, shares: tuple[float, float, float]) -> None:
        self._prior = prior
        self.traits = traits_of(prior)
        self.weights = np.array(shares)
        self.rows = np.empty((3, SHAPE[0], 4))
        self.points = np.empty((3, 4, SHAPE[0] * SHAPE[1]))
        self.frames = np.empty((3, 5))
        self.evidence = np.zeros(3)
        """The log density of the record's readings under each fit."""
        self.events = np.empty((0, record.COLUMNS))
        self.origin = np.zeros((_ORIGIN_ROWS, 4))
        """The drug in the body where the record starts, over all values of alpha."""
        self.origin[:, 0] = np.exp(np.linspace(prior.low[0], prior.high[0], _ORIGIN_ROWS))
        self.priors = np.array([[prior.mean, *prior.covariance]] * 3)
        self.priors[DRIFTING:, 3, 2] = self.traits[DRIFTING:, kernels.SPREAD] ** 2
        self.next_priors = self.priors.copy()
        self.mark = np.zeros(1, dtype=np.int64)
        """How many of the events `next_priors` stand for."""
        self.patience = np.zeros(3, dtype=np.int64)
        """Readings until each grid may search afar again."""
        for fit in FITS:
            self._replay(fit, self._whole_prior(fit))

    def update(self, events: list[list[float]]) -> bool:
        """Take in a step's events, with one reading at most. Returns False if it is unexplained."""
        outcome = np.empty((3, 2))
        kernels.step_all(
            np.array(events), self.rows, self.points, self.traits, self.frames, outcome
        )
        self.events = record.extended(self.events, events)
        explained = True
        if any(event[record.NOISE] for event in events):
            self.evidence += outcome[:, 0]
            densities = np.exp(outcome[:, 0])
            explained = self._reweigh(densities)
            self._follow(outcome[:, 1] > 0, densities < 2 * self.traits[:, OUTLIER])
        if len(self.events) - self.mark[0] > HALF_RECORD:
            self._forget()
        return explained

    def save(self) -> State:
        return {name: getattr(self, name).copy() for name in _SAVED}

    def restore(self, state: State) -> None:
        for name in _SAVED:
            setattr(self, name, state[name].copy())

    def _reweigh(self, densities: Floats) -> bool:
        weights = self.weights * densities
        total = weights.sum()
        explained = bool(total > 2 * self.weights @ self.traits[:, OUTLIER])
        switch = TUNING.switch_share if explained else TUNING.switch_share_surprised
        self.weights = weights * ((1 - switch) / total) + switch / 3
        return explained

    def _follow(self, misfit: np.ndarray, surprised: np.ndarray) -> None:
        self.patience -= 1
        searched = False
        for fit in FITS:
            if misfit[fit]:
                self._settle(fit, passes=2 if len(self.events) > HALF_RECORD / 2 else 4)
            if surprised[fit] and self.patience[fit] <= 0 and not searched:
                self._search(fit)
                self.patience[fit], searched = len(self.events) // 8, True

    def _search(self, fit: int) -> None:
        """Close in again from the whole prior, in case the truth lies far from the grid."""
        arrays = (self.rows, self.points, self.frames, self.evidence)
        before = [array[fit].copy() for array in arrays]
        self._replay(fit, self._whole_prior(fit))
        self._settle(fit, passes=3)
        if self.evidence[fit] < before[-1]:
            for array, kept in zip(arrays, before, strict=True):
                array[fit] = kept

    def _settle(self, fit: int, passes: int) -> None:
        masses = self.points[fit, MASS].reshape(SHAPE)
        grid.follow(self.frames[fit], masses, partial(self._replay, fit), passes)

    def _whole_prior(self, fit: int) -> Floats:
        return grid.spanning(self.priors[fit, 0], self.priors[fit, 1:3, :2], _SEARCH_SDS, SHAPE)

    def _replay(self, fit: int, frame: Floats) -> Floats:
        rows, points = self.rows[fit], self.points[fit]
        self.frames[fit] = frame
        self.evidence[fit] = lay(frame, self.priors[fit], self._prior, rows, points)
        if self.origin[:, 1:].any():
            # Decay is exponential in alpha, so it is the logarithms that lie on a line.
            for x in (1, 2, 3):
                known = np.log(self.origin[:, x] + TRACE)
                rows[:, x] = np.exp(np.interp(rows[:, 0], self.origin[:, 0], known))
        self.evidence[fit] += kernels.carry(self.events, rows, points, self.traits[fit])
        masses: Floats = points[MASS].reshape(SHAPE)
        return masses

    def _forget(self) -> None:
        """Drop the events before the mark, and move the mark to the present."""
        dropped, self.events = np.split(self.events, self.mark)
        self.priors = self.next_priors
        self.next_priors = np.array([self._moments(fit) for fit in FITS])
        # An empty row closes the record, or the next step would lengthen one before the mark.
        self.mark[0] = len(self.events)
        self.events = np.concatenate((self.events, np.zeros((1, record.COLUMNS))))
        if len(dropped):
            for event in dropped:
                kernels.dose(event, self.origin)
            for fit in FITS:
                self._replay(fit, self.frames[fit])

    def _moments(self, fit: int) -> Floats:
        points = self.points[fit]
        alphas = np.repeat(self.rows[fit, :, 0], SHAPE[1])
        logs = np.array([np.log(alphas), np.log(points[GAMMA]), points[C50_MEAN]])
        mean = logs @ points[MASS]
        centred = logs - mean[:, None]
        within = [_LEAST_SD**2, _LEAST_SD**2, points[C50_VARIANCE] @ points[MASS]]
        return np.vstack((mean, (centred * points[MASS]) @ centred.T + np.diag(within)))
