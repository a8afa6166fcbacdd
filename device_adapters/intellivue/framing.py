"""Frames on a serial line: `C0 | 11 01 | length | message | checksum | C1`, with escapes."""

from binascii import crc_hqx
from collections import Counter

START, END = b"\xc0", b"\xc1"
HEADER = b"\x11\x01"
MAX_FRAME_BYTES = 8192

_ESCAPE = b"\x7d"
_ESCAPED = ((_ESCAPE, b"\x7d\x5d"), (START, b"\x7d\xe0"), (END, b"\x7d\xe1"))
_MIRROR = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def checksum(data: bytes) -> bytes:
    """CRC-16/X-25, low byte first: the standard library's CRC-CCITT with every bit mirrored."""
    crc = crc_hqx(data.translate(_MIRROR), 0xFFFF) ^ 0xFFFF
    return crc.to_bytes(2).translate(_MIRROR)


def frame(message: bytes) -> bytes:
    body = HEADER + len(message).to_bytes(2) + message
    body += checksum(body)
    for plain, escaped in _ESCAPED:
        body = body.replace(plain, escaped)
    return START + body + END


class Deframer:
    """Finds the messages in a stream that is cut anywhere. Damage costs only the frame it hits."""

    def __init__(self, counts: Counter[str] | None = None) -> None:
        self.counts = Counter[str]() if counts is None else counts
        self._unfinished = b""

    def feed(self, data: bytes) -> list[bytes]:
        _, *pieces = (self._unfinished + data).split(START)
        self._unfinished = b""
        if pieces and END not in pieces[-1] and len(pieces[-1]) <= MAX_FRAME_BYTES:
            self._unfinished = START + pieces.pop()
        messages = []
        for piece in filter(None, pieces):
            body, ended, _ = piece[: MAX_FRAME_BYTES + 1].partition(END)
            for plain, escaped in reversed(_ESCAPED):
                body = body.replace(escaped, plain)
            message = body[4:-2]
            if (
                ended
                and body[:4] == HEADER + len(message).to_bytes(2)
                and body[-2:] == checksum(body[:-2])
            ):
                messages.append(message)
            else:
                self.counts["damaged_frames"] += 1
        return messages
