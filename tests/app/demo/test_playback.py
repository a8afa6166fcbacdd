import numpy as np
import pytest

from app.demo import stories
from app.demo.playback import Playback
from estimators.catalogue import BUILT_IN
from estimators.spec import Covariates
from estimators.virtual import Case, Series

TIMES = np.arange(0.0, 100.0, 2.5)
FALLING = Series(TIMES, 90 - 0.3 * TIMES)
CASE = Case(Covariates(), {"map": FALLING}, {"map": FALLING})


def test_each_sample_is_given_once_however_the_case_is_divided():
    playback = Playback(CASE)
    given = [s for to_s in (0, 5, 5, 6, 61, 100) for s in playback.until(to_s, start_us=7)]
    assert [s.time_us for s in given if s.signal == "map"] == (7 + TIMES * 1e6).tolist()


def test_the_wave_pulses_about_the_patients_pressure_and_its_blocks_abut():
    playback = Playback(CASE)
    first, second = playback.wave(45, 50, 0), playback.wave(50, 55, 0)
    assert first.end_us == second.time_us
    points = np.concatenate([first.values, second.values])
    assert points.mean() == pytest.approx(75, abs=1)
    assert np.ptp(points) > 25
    assert np.abs(np.diff(points)).max() < 8


def test_five_beds_show_every_estimator_and_no_two_beds_play_the_same_patient():
    shown = {name for number in range(1, 6) for name, _ in stories.story_of(number).scenarios}
    assert shown == set(BUILT_IN)
    numbers = range(1, 1001)
    assert len({(stories.story_of(n), next(stories.seeds(n))) for n in numbers}) == 1000
    assert all(stories.opening_s(n) < 60 * stories.story_of(n).ends_min for n in numbers)
