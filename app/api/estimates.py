"""Routes for the current estimates and their history."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Request, Response

from app.api.context import (
    Admission,
    Cursor,
    From,
    Limit,
    To,
    context,
    cursor_numbers,
    json_response,
    query_time,
)
from app.clock import now_us
from app.problems import Problem
from app.store.patients import Choice, Patient
from app.store.results import Overview
from app.thinning import Row, Thinning
from device_adapters.times import EARLIEST_US, LATEST_US, SECOND_US, parse_time
from estimators.catalogue import catalogue

router = APIRouter(tags=["estimates"])

_ROWS_A_TURN = 1_000
STALE_AFTER_S = 20
"""An estimate is stale when the next one is this much overdue."""

Filter = Annotated[str | None, Query(description="By default, the first that was asked for.")]


@router.get("/patients/{id}/estimates")
async def get_estimates(request: Request, id: str, admission: Admission = None) -> Response:
    """The newest estimate of each estimator, with `age_s` and `stale`."""
    here = context(request)
    patient = await here.ward.patient(id, admission)
    overview = await here.store.results.overview(patient.record)
    return json_response({"estimates": current(patient, overview)})


def current(patient: Patient, overview: Overview) -> list[dict[str, Any]]:
    """Age is by the wall clock or, for a recording, from its newest sample."""
    estimates = []
    for choice in patient.estimators:
        if stored := overview.newest.get(choice.slot):
            estimate, spec = orjson.loads(stored), catalogue().get(choice.name)
            time_us = parse_time(estimate["time"])
            present_us = now_us() if patient.clock == "wall" else overview.progress.reach_us or 0
            age_s = max(present_us - time_us, 0) / SECOND_US
            overdue = age_s > (spec.step_s if spec else 0) + STALE_AFTER_S
            stale = (
                overdue or bool(patient.discharged_us) or choice.slot in overview.progress.failed
            )
            estimates.append({**estimate, "age_s": round(age_s, 3), "stale": stale})
    return estimates


@router.get("/patients/{id}/estimates/{name}/history")
async def get_history(
    request: Request,
    id: str,
    name: str,
    filter: Filter = None,
    start: From = None,
    to: To = None,
    cursor: Cursor = None,
    limit: Limit = 2_000,
    points: Annotated[
        int | None,
        Query(ge=4, le=10_000, description="Thin to at most this many, keeping extremes."),
    ] = None,
    admission: Admission = None,
) -> Response:
    """The newest revision of each step, oldest first."""
    here = context(request)
    patient = await here.ward.patient(id, admission)
    slot = chosen(patient, name, filter).slot
    from_us, to_us = query_time("from", start, EARLIEST_US), query_time("to", to, LATEST_US)
    position = cursor_numbers(cursor, 2) if cursor else None
    overview = await here.store.results.overview(patient.record)
    run = overview.runs.get(slot)
    if position and (run is None or position[0] != run.number):
        raise Problem(410, "cursor: the estimator has started afresh; fetch from the beginning")
    if run is None:
        return json_response({"estimates": [], "next": None})
    first_s = max(-((run.origin_us - from_us) // SECOND_US), position[1] if position else 0)
    last_s = (to_us - run.origin_us) // SECOND_US
    read = partial(here.store.results.history, patient.record, run.number)
    if points:
        rows, following = (
            await _thinned(read, overview.newest.get(slot), first_s, last_s, points),
            None,
        )
    else:
        rows = await read(first_s, last_s, limit + 1)
        following = f"{run.number}_{rows.pop()[0]}" if len(rows) > limit else None
    estimates = [orjson.Fragment(stored) for _, stored in rows]
    return json_response({"estimates": estimates, "next": following})


async def _thinned(
    read: Callable[[int, int, int], Awaitable[list[Row]]],
    newest: bytes | None,
    first_s: int,
    last_s: int,
    points: int,
) -> list[Row]:
    if newest is None:
        return []
    estimate = orjson.loads(newest)
    spec, last_s = catalogue().get(estimate["estimator"]), min(last_s, int(estimate["elapsed_s"]))
    thinning = Thinning(points, list(spec.values if spec else estimate["values"]), first_s, last_s)
    while rows := await read(first_s, last_s, _ROWS_A_TURN):
        thinning.add(rows)
        first_s = rows[-1][0] + 1
    return thinning.rows()


def chosen(patient: Patient, name: str, filter: str | None) -> Choice:
    for choice in patient.estimators:
        if choice.name == name and filter in (None, "", choice.filter):
            return choice
    asked = f"{name}:{filter}" if filter else name
    running = ", ".join(choice.slot for choice in patient.estimators) or "none"
    raise Problem(404, f"patient {patient.id!r} has no estimator {asked!r}; running: {running}")
