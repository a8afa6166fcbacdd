"""The wall clock. It judges silence and stamps admissions; no estimate depends on it."""

import time


def now_us() -> int:
    return time.time_ns() // 1_000
