"""Routes for the current estimates and their history."""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Request, Response

from app import fhir
from app.api.context import (
    PRIVATE,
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
from app.thinning import Thinning
from device_adapters.times import EARLIEST_US, LATEST_US, SECOND_US, format_time, parse_time
from estimators.catalogue import catalogue

router = APIRouter(tags=["estimates"])

_FHIR = "application/fhir+json"

STALE_AFTER_S = 20
"""An estimate is stale when the next one is this much overdue."""

Filter = Annotated[str | None, Query(description="By default, the first that was asked for.")]


@router.get("/patients/{id}/estimates")
async def get_estimates(request: Request, id: str, admission: Admission = None) -> Response:
    """The newest estimate of each estimator, with `age_s` and `stale`."""
    here = context(request)
    patient = await here.ward.patient(id, admission)
    overview = await here.store.results.overview(patient.record)
    return json_response({"estimates": _current(patient, overview)})


@router.get(
    "/patients/{id}/fhir", response_class=Response, responses={200: {"content": {_FHIR: {}}}}
)
async def get_fhir(request: Request, id: str) -> Response:
    """The newest estimates as a FHIR R4 Bundle of preliminary, derived Observations."""
    here = context(request)
    patient = await here.ward.patient(id)
    estimates = _current(patient, await here.store.results.overview(patient.record))
    bundle = fhir.bundle(patient.admission, estimates, format_time(now_us()))
    return Response(orjson.dumps(bundle), headers=PRIVATE, media_type=_FHIR)


def _current(patient: Patient, overview: Overview) -> list[dict[str, Any]]:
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
    first_s, last_s = run.seconds(from_us, to_us)
    first_s, following = max(first_s, position[1] if position else 0), None
    if points and slot in overview.newest:
        newest, spec = orjson.loads(overview.newest[slot]), catalogue().get(name)
        last_s = min(last_s, int(newest["elapsed_s"]))
        thinning = Thinning(
            points, list(spec.values if spec else newest["values"]), first_s, last_s
        )
        async for page in here.store.results.pages(patient.record, run.number, first_s, last_s):
            thinning.add(page)
        rows = thinning.rows()
    else:
        rows = await here.store.results.history(
            patient.record, run.number, first_s, last_s, limit + 1
        )
        following = f"{run.number}_{rows.pop()[0]}" if len(rows) > limit else None
    estimates = [orjson.Fragment(stored) for _, stored in rows]
    return json_response({"estimates": estimates, "next": following})


def chosen(patient: Patient, name: str, filter: str | None) -> Choice:
    for choice in patient.estimators:
        if choice.name == name and filter in (None, "", choice.filter):
            return choice
    asked = f"{name}:{filter}" if filter else name
    running = ", ".join(choice.slot for choice in patient.estimators) or "none"
    raise Problem(404, f"patient {patient.id!r} has no estimator {asked!r}; running: {running}")
