"""Which of a track's measurements to trust, and their mean over a step."""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from app.pipeline import artefacts
from app.pipeline.artefacts import Codes
from app.pipeline.timeline import Stretch, Timeline, Track, implausible
from device_adapters.samples import Sample
from device_adapters.signals import SIGNALS
from device_adapters.times import SECOND_US
from device_adapters.units import conversion
from estimators.interface import Floats, Reading

MIN_BIS_QUALITY = 50.0
BIS_QUALITY_HOLDS_US = 30 * SECOND_US
MONITOR_AVERAGES_US = 10 * SECOND_US
"""For this long after an artefact on the wave, the monitor's mean still holds it (assumed)."""
MIN_SOUND_SHARE = 0.6
MIN_WAVE_S = 1.0
"""A wave's mean needs most of its points sound, and about a beat of them."""

_WAVE_LOOKBACK_US = artefacts.WAVE_LOOKBACK_S * SECOND_US
_MAP_LOOKBACK_US = artefacts.MAP_LOOKBACK_S * SECOND_US
LOOKBACK_US = max(_WAVE_LOOKBACK_US + MONITOR_AVERAGES_US, _MAP_LOOKBACK_US, BIS_QUALITY_HOLDS_US)
"""How far before a step its verdicts look."""

_REASONS = tuple(artefacts.REASONS)


class Measured(NamedTuple):
    """What one track held in a step."""

    reading: Reading | None
    flags: tuple[str, ...] = ()
    """Why some or all of it was kept from the filters."""


def measure(
    timeline: Timeline, signal: str, source: str, from_us: int, to_us: int
) -> Measured | None:
    """Average single values in (from, to] and blocks over [from, to). None if there are neither."""
    track = timeline.tracks[signal][source]
    if signal == "abp":
        return _wave(track, from_us, to_us)
    first, last = bisect_right(track.times, from_us), bisect_right(track.times, to_us)
    present = [i for i in range(first, last) if track.samples[i].value is not None]
    times: list[float] = [track.times[i] for i in present]
    values = [track.values[i] for i in present]
    flags: tuple[str, ...] = ()
    if signal == "map" and present:
        codes = _map_codes(timeline, source, from_us, to_us)
        if codes.any():
            codes = codes[np.array(present) - first]
            values, flags = np.where(codes, np.nan, values).tolist(), _names(codes)
    if track.blocks and (stretch := track.stretch(from_us - _MAP_LOOKBACK_US, to_us)):
        start, grid_us, points = stretch.index_at(from_us), stretch.times_us(), stretch.values
        if signal == "map":
            codes = artefacts.screen_map((grid_us - to_us) / SECOND_US, points)
            points, flags = np.where(codes, np.nan, points), flags + _names(codes[start:])
        kept = start + np.flatnonzero(~np.isnan(points[start:]))
        times += grid_us[kept].tolist()
        values += points[kept].tolist()
        if not values and track.blocks_in(from_us, to_us):
            return Measured(None, flags or (f"rejected_{signal}",))
    if not values:
        return None
    if signal == "bis":
        values = [
            math.nan if _bis_fault(timeline, source, time_us, value) else value
            for time_us, value in zip(times, values, strict=True)
        ]
    total = age_us = 0.0
    count = 0
    for time_us, value in zip(times, values, strict=True):
        if value == value:
            total, age_us, count = total + value, age_us + (to_us - time_us), count + 1
    if not count:
        return Measured(None, flags or (f"rejected_{signal}",))
    return Measured(Reading(total / count, count, round(age_us / count) / SECOND_US), flags)


def sample_flags(timeline: Timeline, sample: Sample) -> list[str]:
    """Why a sample, or part of it, is kept from the filters. The timeline must surround it."""
    signal = SIGNALS.get(sample.signal)
    if signal is None:
        return [*sample.flags, "unknown_signal"]
    if sample.flags or signal.kind in ("rate", "bolus"):
        return list(sample.flags)
    if signal.kind == "wave":
        # A step's verdict also draws on what follows within the step.
        track, to_us = timeline.tracks[signal.name][sample.source], sample.end_us + 2 * SECOND_US
        if screened := _screened(track, sample.time_us, to_us):
            stretch, codes = screened
            return list(
                _names(codes[stretch.index_at(sample.time_us) : stretch.index_at(sample.end_us)])
            )
        return []
    factor = conversion(signal.name, sample.unit).factor
    values = [sample.value] if sample.values is None else sample.values.tolist()
    scaled = [value * factor for value in values if value is not None and value == value]
    if any(implausible(signal, value) for value in scaled):
        return ["out_of_range"]
    if signal.name == "bis":
        faults = (_bis_fault(timeline, sample.source, sample.time_us, value) for value in scaled)
        return sorted({fault for fault in faults if fault})
    if signal.name == "map" and sample.values is None:
        return list(_names(_map_codes(timeline, sample.source, sample.time_us - 1, sample.time_us)))
    return []


def _screened(track: Track, from_us: int, to_us: int) -> tuple[Stretch, Codes] | None:
    if not track.blocks_in(from_us, to_us):
        return None
    stretch = track.stretch(from_us - _WAVE_LOOKBACK_US, to_us)
    return stretch and (stretch, artefacts.screen_wave(stretch.values, stretch.rate_hz))


def _wave(track: Track, from_us: int, to_us: int) -> Measured | None:
    screened = _screened(track, from_us, to_us)
    if screened is None:
        return None
    stretch, codes = screened
    start = stretch.index_at(from_us)
    values, codes = stretch.values[start:], codes[start:]
    present = values == values
    flags = _names(codes)
    sound = np.flatnonzero(present & (codes == 0) if flags else present)
    if len(sound) < max(MIN_SOUND_SHARE * np.count_nonzero(present), MIN_WAVE_S * stretch.rate_hz):
        return Measured(None, flags or ("rejected_abp",))
    mean = float(values[sound].sum()) / len(sound)
    if implausible(SIGNALS["map"], mean):
        return Measured(None, flags or ("rejected_abp",))
    centre_us = (start + int(sound.sum()) / len(sound)) * SECOND_US / stretch.rate_hz
    age_s = round((to_us - stretch.start_us - centre_us) / SECOND_US, 3)
    return Measured(Reading(mean, len(sound), age_s), flags)


def _map_codes(timeline: Timeline, source: str, from_us: int, to_us: int) -> Codes:
    """Judge the single mean pressures in (from, to], by their own course and by the line's wave."""
    track = timeline.tracks["map"][source]
    times = track.times
    lead = bisect_right(times, from_us - _MAP_LOOKBACK_US)
    first, last = bisect_right(times, from_us), bisect_right(times, to_us)
    offsets_us: Floats = np.array(times[lead:last], dtype=np.float64) - to_us
    codes = artefacts.screen_map(offsets_us / SECOND_US, np.array(track.values[lead:last]))
    codes = codes[first - lead :]
    wave = timeline.tracks["abp"].get(source) if "abp" in timeline.tracks else None
    if wave and (screened := _screened(wave, from_us - MONITOR_AVERAGES_US, to_us)):
        stretch, wave_codes = screened
        for at in range(first, last) if wave_codes.any() else ():
            span = slice(
                stretch.index_at(times[at] - MONITOR_AVERAGES_US), stretch.index_at(times[at])
            )
            codes[at - first] = codes[at - first] or wave_codes[span].max(initial=0)
    return codes


def _bis_fault(timeline: Timeline, source: str, time_us: float, value: float) -> str | None:
    if value == 0:
        return "no_signal"
    sources = timeline.tracks.get("bis_sqi")
    if not sources:
        return None
    tracks = [sources[source]] if source in sources else []
    for track in tracks + [track for name, track in sources.items() if name != source]:
        quality = _latest(track, round(time_us))
        if quality is not None:
            return "low_quality" if quality < MIN_BIS_QUALITY else None
    return None


def _latest(track: Track, time_us: int) -> float | None:
    """The signal quality in force at a time."""
    at = bisect_right(track.times, time_us)
    while at and track.times[at - 1] > time_us - BIS_QUALITY_HOLDS_US:
        at -= 1
        if not math.isnan(track.values[at]):
            return track.values[at]
    if track.blocks and (stretch := track.stretch(time_us - BIS_QUALITY_HOLDS_US, time_us + 1_000)):
        known = stretch.values[~np.isnan(stretch.values)]
        return float(known[-1]) if known.size else None
    return None


def _names(codes: Codes) -> tuple[str, ...]:
    if not codes.any():
        return ()
    return tuple(_REASONS[code] for code in np.unique(codes).tolist() if code)
