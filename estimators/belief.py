"""Compact shapes of a posterior, for `Estimate.belief`. The dashboard draws any of these."""

from typing import Any

import numpy as np

from estimators.interface import Floats


def histogram(label: str, unit: str, centres: Floats, masses: Floats) -> dict[str, Any]:
    """The probability of each bin of one quantity."""
    return {"kind": "histogram", **_axis(label, unit, centres), "p": masses.round(3).tolist()}


def density(
    x: tuple[str, str, Floats], y: tuple[str, str, Floats], masses: Floats
) -> dict[str, Any]:
    """The probability `p[i][j]` of each cell of two quantities, each (label, unit, centres)."""
    return {"kind": "density", "x": _axis(*x), "y": _axis(*y), "p": masses.round(3).tolist()}


def _axis(label: str, unit: str, centres: Floats) -> dict[str, Any]:
    rounded = [float(f"{centre:.5g}") for centre in np.asarray(centres).tolist()]
    return {"label": label, "unit": unit, "centres": rounded}
