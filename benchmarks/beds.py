"""What the beds of the load benchmark send: every signal of all five estimators, from one state."""

import math
import random

import numpy as np
import orjson

from device_adapters.signals import SIGNALS
from estimators import catalogue

WAVE_HZ = 20
BLOOD_SAMPLE_EVERY_S = 1800
LATE_DOSE_EVERY_S = 600
LATE_BY_S = (60, 600)

ADMISSION = {
    "clock": "recording",  # So that a past can be given first, however long that takes.
    "age": 50,
    "sex": "female",
    "height_cm": 170,
    "weight_kg": 70,
    "estimators": [{"name": name} for name in catalogue()],
}
_RATES = {
    "propofol": 450, "remifentanil": 600, "rocuronium": 30, "phenylephrine": 30, "fluid": 2,
    "fio2": 30, "minute_ventilation": 7,
}  # fmt: skip
_ORIGIN_S = 1_750_000_000.25
_noise = np.random.default_rng(0).normal(size=4096).tolist()
_PULSES = [
    np.round(20 * np.sin(2 * np.pi * 1.2 * (second + np.arange(WAVE_HZ) / WAVE_HZ)), 1)
    for second in range(5)
]


class Bed:
    def __init__(self, number, live_from_s):
        self.id, self.live_from_s = f"bed-{number}", live_from_s
        self.wall_origin_s = None
        """When, by the wall clock, second 0 of its stay would have been due."""
        self._random = random.Random(number)
        self._offset = self._random.randrange(100_000)

    def samples(self, second):
        """What is sent at this second of the stay. Its wave ends then, and its numbers are due."""
        now, tick = _ORIGIN_S + second, second + self._offset
        noise, drift = _noise[tick % len(_noise)], math.sin(tick / 200)
        samples = [
            {"signal": "bis", "time": now, "value": round(48 + 5 * drift + 2 * noise, 1)},
            {"signal": "spo2", "time": now, "value": round(96 + 0.5 * noise)},
        ]
        if second:
            wave = _PULSES[second % 5] + round(82 + 3 * drift + noise, 1)
            block = {"signal": "abp", "time": now - 1, "rate_hz": WAVE_HZ, "values": wave.round(1)}
            samples.append(block)
        else:
            samples.append({"signal": "propofol_bolus", "time": now, "value": 140})
            samples.append({"signal": "rocuronium_bolus", "time": now, "value": 40})
        for number, (name, usual) in enumerate(_RATES.items()):
            if second == 0 or (SIGNALS[name].kind == "rate" and tick % 600 == 60 * number):
                rate = round(usual * self._random.uniform(0.9, 1.1), 1)
                samples.append({"signal": name, "time": now, "value": rate})
        if second % 20 == 0:
            ratio = 100 * math.exp(-second / 40) + 20 * (1 - math.exp(-second / 2000)) + noise
            samples.append({"signal": "tof_ratio", "time": now, "value": max(round(ratio), 0)})
        if tick % BLOOD_SAMPLE_EVERY_S == 0 and second > 60:
            drawn = now - min(self._random.randint(*LATE_BY_S), second - 60)
            samples.append({"signal": "svo2", "time": drawn, "value": 70})
        if tick % LATE_DOSE_EVERY_S == 7 and second > 60:
            given = now - min(self._random.randint(*LATE_BY_S), second - 1)
            samples.append({"signal": "propofol_bolus", "time": given, "value": 20})
        return samples

    def request(self, seconds, port):
        """The bytes of one HTTP request, and how many samples it carries."""
        samples = [sample for second in seconds for sample in self.samples(second)]
        body = orjson.dumps({"samples": samples}, option=orjson.OPT_SERIALIZE_NUMPY)
        head = (
            f"POST /api/v1/patients/{self.id}/samples HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
        )
        return head.encode() + body, len(samples)
