"""One wave object of the monitor: how its raw counts become values, and whether blocks join up."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from device_adapters.intellivue.encoding import Attribute, Attributes, ProtocolError, Reader

_CONTEXT = (
    Attribute.WAVE_FORMAT, Attribute.SAMPLE_PERIOD, Attribute.SCALE, Attribute.UNIT,
    Attribute.MARKERS, Attribute.LABEL_TEXT,
)  # fmt: skip
_GAP_MARKERS = (1, 4)  # invalid and saturated
_MASKED = 0x1000
# The contexts come in rotation, one every 1.024 s. This outlasts three rounds of eleven waves.
_MAX_HELD_BLOCKS = 400


class Block(NamedTuple):
    ticks: int
    code: int
    state: int
    raw: NDArray[np.uint16]


class Scale(NamedTuple):
    """value = gain * (raw & mask) + zero"""

    period_ticks: int
    mask: int
    gap_patterns: tuple[int, ...]
    gain: float
    zero: float
    unit: int | None
    """None for a wave with no physical scale, such as the pleth, which keeps its raw counts."""

    def apply(self, raw: NDArray[np.uint16]) -> NDArray[np.float64]:
        values = np.round((raw & self.mask).astype(np.float64) * self.gain + self.zero, 6)
        for pattern in self.gap_patterns:
            values[raw & pattern == pattern] = np.nan
        return values


class Wave:
    """Blocks can arrive before their scale. They wait in `held`, for a scale is never guessed."""

    def __init__(self) -> None:
        self.context: dict[int, bytes] = {}
        self.scale: Scale | None = None
        self.held: deque[Block] = deque()

    def update(self, ticks: int, attributes: Attributes) -> int:
        """Take in what a result says of this object. Returns how many blocks had to be given up."""
        context = self.context | {key: attributes[key] for key in _CONTEXT if key in attributes}
        if context != self.context:
            self.scale, self.context = _scale(context), context
        readers = [Reader(attributes[Attribute.WAVE])] if Attribute.WAVE in attributes else []
        if Attribute.WAVES in attributes:
            readers += Reader(attributes[Attribute.WAVES]).items()
        for reader in readers:
            code, state, data = reader.u16(), reader.u16(), reader.sized()
            if len(data) % 2:
                raise ProtocolError("a wave block ends in the middle of a point")
            self.held.append(Block(ticks, code, state, np.frombuffer(data, ">u2")))
        excess = max(0, len(self.held) - _MAX_HELD_BLOCKS)
        for _ in range(excess):
            self.held.popleft()
        return excess


def _scale(context: Attributes) -> Scale | None:
    if Attribute.SAMPLE_PERIOD not in context or Attribute.SCALE not in context:
        return None
    period = Reader(context[Attribute.SAMPLE_PERIOD]).u32()
    if not period:
        raise ProtocolError("a wave has a sample period of zero")
    _, _, bits, flags = Reader(context.get(Attribute.WAVE_FORMAT, bytes(6))).unpack("HBBH")
    mask = (1 << min(bits, 16)) - 1 if flags & _MASKED else 0xFFFF
    markers = [
        item.unpack("HH") for item in Reader(context.get(Attribute.MARKERS, bytes(4))).items()
    ]
    gaps = tuple(pattern for kind, pattern in markers if kind in _GAP_MARKERS and pattern)
    reader = Reader(context[Attribute.SCALE])
    low, high, raw_low, raw_high = reader.number(), reader.number(), reader.u16(), reader.u16()
    if math.isnan(low + high) or raw_low == raw_high:
        return Scale(period, mask, gaps, 1.0, 0.0, None)
    if Attribute.UNIT not in context:
        return None
    gain = (high - low) / (raw_high - raw_low)
    unit = Reader(context[Attribute.UNIT]).u16()
    return Scale(period, mask, gaps, gain, low - gain * raw_low, unit)
