from itertools import pairwise

import numpy as np
import pytest

from tests.device_adapters.files.reading import points, read, wave_points


def recording(tmp_path, stamps, digits=6, signal="abp"):
    """Each point's value is its index, so that it can be traced."""
    rows = "".join(f"{stamp:.{digits}f},{index}\n" for index, stamp in enumerate(stamps))
    return read(tmp_path, f"time [s],{signal}\n{rows}")


def assert_laid(found, true_times, within_s):
    times, values = np.array(wave_points(found)).T
    assert values.tolist() == list(range(len(true_times)))
    assert np.abs(times - true_times).max() <= within_s
    assert all(a.end_us <= b.time_us + 1 for a, b in pairwise(found.samples))
    assert all(s.end_us - s.time_us <= 5_000_001 for s in found.samples)


@pytest.mark.parametrize("rate_hz", [20, 62.5, 75, 100, 125, 128, 240, 360, 500])
@pytest.mark.parametrize("digits", [6, 3, 2])
def test_the_rate_is_recovered_from_rounded_stamps(tmp_path, rate_hz, digits):
    true = 1_700_000_000 + np.arange(int(12 * rate_hz)) / rate_hz
    found = recording(tmp_path, true, digits)
    assert {sample.rate_hz for sample in found.samples} == {rate_hz}
    assert_laid(found, true, max(10.0**-digits, 2e-6))


@pytest.mark.parametrize("shared_by", [32, 125])
def test_points_that_share_a_stamp_are_spread_out(tmp_path, shared_by):
    index = np.arange(17, 4000)
    found = recording(tmp_path, index // shared_by * shared_by / 125)
    assert {sample.rate_hz for sample in found.samples} == {125}
    assert_laid(found, index / 125, 1e-6)


def test_the_jitter_of_a_computers_clock_is_smoothed_away(tmp_path):
    true = 5 + np.arange(5000) / 125
    found = recording(tmp_path, true + np.random.default_rng(0).uniform(-3e-3, 3e-3, len(true)))
    assert {sample.rate_hz for sample in found.samples} == {125}
    assert_laid(found, true, 4e-3)


@pytest.mark.parametrize(("rate_hz", "within_s"), [(124.97, 2e-3), (19.99, 0.026)])
def test_a_clock_that_runs_slow_does_not_shift_a_long_wave(tmp_path, rate_hz, within_s):
    true = np.arange(70_000) / rate_hz
    assert_laid(recording(tmp_path, true, 3), true, within_s)


@pytest.mark.parametrize("digits", [3, 2])
def test_a_wave_is_split_at_its_gaps(tmp_path, digits):
    true = np.r_[np.arange(900), np.arange(2000, 2003), np.arange(90_000, 91_000)] / 125
    found = recording(tmp_path, true, digits)
    assert_laid(found, true, 10.0**-digits)
    assert not any(np.isnan(sample.values).any() for sample in found.samples)


def test_a_few_missing_points_stay_in_their_block_as_gaps(tmp_path):
    true = np.delete(np.arange(600), [10, 200, 201, 202]) / 125
    found = recording(tmp_path, true)
    assert_laid(found, true, 1e-6)
    (block,) = found.samples
    assert np.flatnonzero(np.isnan(block.values)).tolist() == [10, 200, 201, 202]


@pytest.mark.parametrize(("first", "second"), [(125, 250), (100, 125), (500, 20)])
def test_a_change_of_rate_is_followed(tmp_path, first, second):
    true = np.r_[np.arange(13 * first) / first, 13 + np.arange(20 * second) / second]
    found = recording(tmp_path, true)
    assert (found.samples[0].rate_hz, found.samples[-1].rate_hz) == (first, second)
    assert_laid(found, true, 1.5 / min(first, second))


def test_shuffled_and_repeated_rows_give_the_same_wave(tmp_path):
    order = np.random.default_rng(0).permutation(np.r_[np.arange(1000), np.arange(300, 500)])
    found = read(tmp_path, "time,abp\n" + "".join(f"{i / 125},{i}\n" for i in order))
    assert_laid(found, np.arange(1000) / 125, 1e-6)


@pytest.mark.parametrize("count", [2, 3, 10])
def test_the_shortest_wave_is_still_one(tmp_path, count):
    true = np.arange(count) / 125
    assert_laid(recording(tmp_path, true), true, 1e-6)


def test_a_reading_becomes_blocks_only_where_it_is_dense_and_even(tmp_path):
    dense = np.arange(1200) / 20
    found = recording(tmp_path, np.r_[dense, 60 + np.arange(100) * 2.0], signal="map")
    kept = sorted(wave_points(found) + [point[1:] for point in points(found)])
    np.testing.assert_allclose(np.array(kept)[:, 0], np.r_[dense, 60 + np.arange(100) * 2.0])
    assert len(wave_points(found)) > 900

    assert not wave_points(recording(tmp_path, np.arange(500) / 10, signal="map"))
    uneven = np.cumsum(np.random.default_rng(0).exponential(1 / 30, 500))
    assert len(points(recording(tmp_path, uneven, signal="map"))) > 400
