"""Shared by the readers' tests."""

from device_adapters.files import Hints, read_recording
from device_adapters.units import conversion


def read(tmp_path, content, name="case.csv", **hints):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(path, Hints(**hints))


def points(recording):
    """(signal, seconds, value in the catalogue's unit) of each single value."""
    return [
        (s.signal, s.time_us / 1e6, round(s.value * conversion(s.signal, s.unit).factor, 6))
        for s in recording.samples
        if s.value is not None
    ]


def wave_points(recording):
    """(seconds, value) of each point of each block, gaps left out."""
    return [
        (s.time_us / 1e6 + index / s.rate_hz, value)
        for s in recording.samples
        if s.values is not None
        for index, value in enumerate(s.values.tolist())
        if value == value
    ]
