"""Tuning for the API and the workers alike: long-lived event loops that must not pause."""

import gc
import resource
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import uvloop

Result = TypeVar("Result")


def run(main: Coroutine[Any, Any, Result]) -> Result:
    # A thread that compiles or calibrates must hand the GIL back quickly.
    sys.setswitchinterval(0.001)
    # A full collection walks every patient's samples. They form no cycles, so do it rarely.
    gc.freeze()
    gc.set_threshold(20_000, 20, 500)
    with suppress(ValueError, OSError):  # A socket a bed soon passes the usual limit of 1,024.
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65_536), hard))
    return uvloop.run(main)
