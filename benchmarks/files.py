"""Time and memory of `bedside run` on long recordings of a 125 Hz arterial wave in CSV.

    python -m benchmarks.files [HOURS ...]

Exits with 1 if a run needs 500 MB, or if the cost of an hour grows with the length of the file.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from device_adapters.pulse import ArterialPulse

RATE_HZ = 125
MOST_MB = 500
MOST_GROWTH = 1.5
BEDSIDE = [sys.executable, "-m", "app.cli"]
READ = [
    sys.executable,
    "-c",
    "import sys, device_adapters.files as f; f.read_recording(sys.argv[1])",
]


def write_wave(path, hours):
    """A simulated wave round a drifting pressure, with a pump that reports once a minute."""
    pulse, count = ArterialPulse(RATE_HZ), 60 * RATE_HZ
    with path.open("w") as file:
        file.write("time [s],abp [mmHg],phenylephrine [ug/min]\n")
        for minute in range(round(hours * 60)):
            times = (60 * minute + np.arange(count) / RATE_HZ).tolist()
            wave = pulse.render(count, 80 + 8 * np.sin(minute / 20), 72).tolist()
            rows = list(map("%.3f,%.1f,".__mod__, zip(times, wave, strict=True)))
            rows[0] += str(10 * (minute // 15 % 4))
            file.write("\n".join(rows) + "\n")


def cost(command):
    """CPU seconds, and the most resident megabytes."""
    process = subprocess.Popen(command)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def main(lengths):
    print("| Hours | File, MB | Reading, CPU s | Whole run, CPU s | Peak memory, MB |")
    print("|---|---|---|---|---|")
    per_hour, peaks = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "wave.csv"
        run = [*BEDSIDE, "run", path, "--estimator", "map_response", "-o", Path(folder) / "out.csv"]
        write_wave(path, 0.1)
        cost(run)  # compiles the kernels
        start_s, _ = cost(run)
        for hours in sorted(lengths):
            write_wave(path, hours)
            reading_s, _ = cost([*READ, path])
            run_s, peak_mb = cost(run)
            size_mb = path.stat().st_size / 1e6
            print(f"| {hours:g} | {size_mb:.0f} | {reading_s:.1f} | {run_s:.1f} | {peak_mb:.0f} |")
            per_hour.append((run_s - start_s) / hours)
            peaks.append(peak_mb)
    return max(peaks) >= MOST_MB or per_hour[-1] > MOST_GROWTH * per_hour[0]


if __name__ == "__main__":
    sys.exit(main([float(hours) for hours in sys.argv[1:]] or [6, 24]))
