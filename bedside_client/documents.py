"""The shapes of the JSON that is sent and received. At run time all are plain dictionaries."""

from datetime import datetime
from typing import Any, Literal, NotRequired, Required, TypedDict

Time = str | float | datetime
"""RFC 3339, Unix seconds, or a `datetime` with a zone."""


class Sample(TypedDict, total=False):
    """Has `value` (None withdraws an earlier one), or else `rate_hz` and `values`."""

    signal: Required[str]
    time: Required[Time]
    value: float | None
    rate_hz: float
    values: list[float | None]
    unit: str
    source: str
    version: int
    flags: list[str]


class PlannedDose(TypedDict, total=False):
    """A rate, setting or bolus. With neither `time` nor `after_s` it starts now."""

    signal: Required[str]
    value: Required[float]
    time: Time
    after_s: float
    unit: str
    source: str


class EstimatorChoice(TypedDict, total=False):
    name: Required[str]
    filter: str
    population: str
    options: dict[str, Any]


class Summary(TypedDict):
    """q10 to q90 is the 80 % interval."""

    mean: float
    sd: float
    q10: float
    q50: float
    q90: float
    unit: str


class Estimate(TypedDict):
    patient: str
    estimator: str
    filter: str
    time: str
    elapsed_s: float
    revision: int
    status: Literal["waiting", "learning", "tracking", "coasting"]
    flags: list[str]
    since_reading_s: float | None
    values: dict[str, Summary]
    belief: dict[str, Any]
    age_s: NotRequired[float]
    stale: NotRequired[bool]
    cursor: NotRequired[str]


class ForecastPoint(TypedDict):
    time: str
    elapsed_s: float
    values: dict[str, Summary]
