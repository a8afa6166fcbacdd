"""Each filter's step beside its peer's, as a table: `python -m benchmarks.kernels`."""

import importlib
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.findings import table
from estimators import catalogue

rows = [
    [
        each.ours,
        each.peer,
        f"{each.ours_us:,.1f}",
        f"{each.peer_us:,.0f}",
        f"{each.peer_us / each.ours_us:.1f}",
        f"{each.target:g}",
        each.agreement,
    ]
    for name in catalogue()
    for each in importlib.import_module(f"benchmarks.kernels.{name}").compare()
]
print(table(["Ours", "Peer", "Ours, µs", "Peer, µs", "Times as fast", "Target", "Agreement"], rows))
