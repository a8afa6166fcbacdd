"""Recordings on disk, as samples."""

import csv
import re
from pathlib import Path

from device_adapters.files.recording import Hints, Recording, RecordingError
from device_adapters.samples import Sample, check
from device_adapters.signals import SIGNALS
from device_adapters.times import parse_time

__all__ = ["Hints", "Recording", "RecordingError", "read_recording"]


def read_recording(path: str | Path, hints: Hints | None = None) -> Recording:
    """Read a CSV recording in either form, or raise `RecordingError`."""
    samples = []
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = csv.reader(file)
        heads = [re.split(r"\s*[\[\]]", cell) for cell in next(rows)]
        names = [head[0] for head in heads]
        units = [head[1] if len(head) > 1 else None for head in heads]
        long = "signal" in names
        for row in rows:
            cells = dict(zip(names, row, strict=False))
            if long:
                found = [(cells["signal"], cells["value"], cells.get("unit") or None)]
            else:
                found = [e for e in zip(names, row, units, strict=False) if e[0] in SIGNALS]
            for name, value, unit in found:
                try:
                    if value:
                        samples.append(Sample(name, parse_time(cells["time"]), float(value), unit))
                        check(samples[-1])
                except ValueError as error:
                    raise RecordingError(f"{path}, line {rows.line_num}, {name}: {error}") from None
    samples.sort(key=lambda sample: sample.end_us)
    return Recording(samples, () if long else tuple(n for n in names[1:] if n not in SIGNALS))
