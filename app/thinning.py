"""A long history cut down to a chart's worth of estimates, without losing its peaks and troughs."""

from collections.abc import Sequence

import orjson

Row = tuple[int, bytes]


class Thinning:
    """Keeps the first and last estimates and, in each of some equal spans of time, those at which
    any value's mean is least or greatest. Takes the history a page at a time, in bounded memory.
    """

    def __init__(self, points: int, values: Sequence[str], first_s: int, last_s: int) -> None:
        self._points, self._first_s = points, first_s
        self._values = values[: (points - 2) // 2]
        spans = max((points - 2) // (2 * max(len(self._values), 1)), 1)
        self._span_s = max(last_s - first_s, 0) // spans + 1
        self._all: list[Row] | None = []
        self._ends: list[Row] = []
        self._extremes: dict[tuple[int, str, int], tuple[float, Row]] = {}

    def add(self, rows: Sequence[Row]) -> None:
        if not rows:
            return
        self._ends = [(self._ends or rows)[0], rows[-1]]
        if self._all is not None:
            self._all += rows
            if len(self._all) <= self._points:
                return
            rows, self._all = self._all, None
        by_span: dict[int, list[Row]] = {}
        for row in rows:
            by_span.setdefault((row[0] - self._first_s) // self._span_s, []).append(row)
        for span, members in by_span.items():
            values = [orjson.loads(stored)["values"] for _, stored in members]
            for name in self._values:
                means = [(each[name]["mean"], at) for at, each in enumerate(values) if name in each]
                for sign, (mean, at) in ((-1, min(means)), (1, max(means))) if means else ():
                    best = self._extremes.get((span, name, sign))
                    if best is None or sign * mean > sign * best[0]:
                        self._extremes[span, name, sign] = (mean, members[at])

    def rows(self) -> list[Row]:
        if self._all is not None:
            return self._all
        return sorted({*self._ends, *(row for _, row in self._extremes.values())})
