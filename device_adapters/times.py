"""Time is integer microseconds since 1970, UTC. These are its spellings at the edges."""

import re
from datetime import UTC, datetime, timedelta

SECOND_US = 1_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def from_datetime(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


# Wide enough for the shifted dates of de-identified recordings.
EARLIEST_US = from_datetime(datetime(1900, 1, 1, tzinfo=UTC))
LATEST_US = from_datetime(datetime(4000, 1, 1, tzinfo=UTC))


def parse_time(given: str | float) -> int:
    """Read RFC 3339 or Unix seconds, or raise `ValueError`."""
    if isinstance(given, str) and not _NUMBER.fullmatch(given):
        try:
            moment = datetime.fromisoformat(given.upper())
        except ValueError:
            raise ValueError(f"time {given[:40]!r} is neither RFC 3339 nor Unix seconds") from None
        if moment.tzinfo is None:
            raise ValueError(f"time {given!r} has no zone; end it with Z or an offset")
        time_us: float = from_datetime(moment)
    else:
        time_us = float(given) * SECOND_US
    if not EARLIEST_US <= time_us < LATEST_US:
        raise ValueError(f"time {given!r} is outside the years 1900 to 3999")
    return round(time_us)


def format_time(time_us: int) -> str:
    """RFC 3339 in UTC, with a fraction only where there is one."""
    return (_NAIVE_EPOCH + time_us * _MICROSECOND).isoformat() + "Z"
