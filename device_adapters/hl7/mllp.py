"""MLLP: on a TCP stream, each message stands between the bytes 0B and 1C 0D."""

from collections import Counter
from typing import NamedTuple

START, END = b"\x0b", b"\x1c"
MAX_MESSAGE_BYTES = 1 << 20
"""A second of all the waves of one bed is about 37 kB."""


class Frame(NamedTuple):
    data: bytes
    too_long: bool = False
    """If so, `data` is only the beginning, which is enough to address a refusal."""


def frame(message: bytes) -> bytes:
    return START + message + END + b"\r"


class Deframer:
    """Finds the messages in a stream that is cut anywhere, in bounded memory."""

    def __init__(self, counts: Counter[str] | None = None, limit: int = MAX_MESSAGE_BYTES) -> None:
        self.counts = Counter[str]() if counts is None else counts
        self._limit = limit
        self._open: bytearray | None = None

    def feed(self, data: bytes) -> list[Frame]:
        frames = []
        for n, piece in enumerate(data.split(START)):
            if n:
                self.close()
                self._open = bytearray()
            if self._open is not None:
                body, ended, piece = piece.partition(END)
                self._open += body[: self._limit + 1 - len(self._open)]
                if ended:
                    frames.append(Frame(bytes(self._open), len(self._open) > self._limit))
                    self._open = None
            if stray := len(piece.translate(None, b"\r\n\0 ")):
                self.counts["bytes_outside_frames"] += stray
        return frames

    def close(self) -> None:
        """Give up the message in progress, if there is one."""
        if self._open:
            self.counts["unfinished_messages"] += 1
        self._open = None
