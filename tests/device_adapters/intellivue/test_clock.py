import numpy as np
import pytest

from device_adapters.intellivue.clock import TickClock

START = 1_772_366_400_000_000
PERIOD_US = 1_024_000


def placed(arrivals_us, first_ticks=0):
    """Where each of a run of numeric results is put, given when each arrived."""
    clock, times = TickClock(), []
    for n, arrival_us in enumerate(arrivals_us):
        ticks = (first_ticks + n * 8192) % 2**32
        clock.observe(ticks, START + int(arrival_us))
        times.append(clock.time_us(ticks) - START)
    return np.array(times)


@pytest.mark.parametrize("drift_s_a_day", [39, -39])
def test_drifting_ticks_that_wrap_stay_on_the_hosts_clock_despite_jitter(drift_s_a_day):
    true_us = np.arange(7000) * PERIOD_US * (1 + drift_s_a_day / 86_400)
    jitter_us = np.random.default_rng(0).exponential(40_000, len(true_us))
    times = placed(true_us + jitter_us, first_ticks=2**32 - 3000 * 8192)
    assert np.abs(times - true_us)[60:].max() < 50_000  # left alone, they would be 3 s out
    assert np.abs(np.diff(times) - PERIOD_US).max() < 4000


def test_a_backlog_that_is_read_at_once_keeps_its_own_times():
    true_us = np.arange(200) * PERIOD_US
    arrivals = true_us.copy()
    arrivals[50:150] = true_us[149]
    assert np.abs(placed(arrivals) - true_us).max() < 250_000


@pytest.mark.parametrize("step_s", [3600, -3600])
def test_when_the_hosts_clock_is_set_the_samples_follow(step_s):
    arrivals = np.arange(100) * PERIOD_US
    arrivals[50:] += step_s * 1_000_000
    assert np.abs(placed(arrivals) - arrivals)[70:].max() < 50_000


def test_the_error_of_the_monitors_wall_clock_is_reported():
    clock = TickClock()
    clock.observe(8000, START)
    clock.set_wall_clock(8000, START + 3_642_000_000)
    assert clock.error_s == 3642
