import numpy as np
import pytest
from scipy.signal import find_peaks

from device_adapters.pulse import ArterialPulse, systolic_and_diastolic


@pytest.mark.parametrize(("rate_hz", "pressure", "heart_rate"), [(125, 92, 72), (50, 45, 140)])
def test_the_wave_has_the_mean_and_the_beats_that_were_asked_for(rate_hz, pressure, heart_rate):
    wave = ArterialPulse(rate_hz).render(60 * rate_hz, pressure, heart_rate)
    peaks, _ = find_peaks(wave, prominence=pressure / 5)
    assert wave.mean() == pytest.approx(pressure, abs=0.05)
    assert len(peaks) == heart_rate
    assert wave[peaks].mean() == pytest.approx(systolic_and_diastolic(pressure)[0], abs=1)


def test_a_normal_mean_gives_a_textbook_pressure():
    assert systolic_and_diastolic(92) == pytest.approx((120, 78), abs=4)


def test_the_wave_is_the_same_however_it_is_cut_into_calls():
    pressure, rate = np.linspace(90, 50, 1000), np.linspace(60, 130, 1000)
    pulse = ArterialPulse()
    cuts = [slice(0, 7), slice(7, 7), slice(7, 400), slice(400, 1000)]
    pieces = [pulse.render(len(rate[cut]), pressure[cut], rate[cut]) for cut in cuts]
    whole = ArterialPulse().render(1000, pressure, rate)
    np.testing.assert_allclose(np.concatenate(pieces), whole)
