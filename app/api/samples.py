"""Routes to send samples and to read them back."""

import asyncio
from collections.abc import Collection
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import ValidationError

from app.api.audit import note_if_charted
from app.api.bodies import BatchBody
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
from app.api.errors import invalid
from app.pipeline.timeline import Timeline
from app.problems import Problem
from app.store.patients import Patient
from app.store.samples import MINUTE_US, Samples
from device_adapters.samples import Sample
from device_adapters.times import EARLIEST_US, LATEST_US

router = APIRouter(tags=["samples"])

_WINDOW_US = 10 * MINUTE_US
_CONTEXT_US = 3 * MINUTE_US
_POINTS_A_PAGE = 200_000
_JUDGED_WITH = {"map": "abp", "bis": "bis_sqi"}


def _batch_schema() -> dict[str, Any]:
    schema = BatchBody.model_json_schema()
    schema["properties"]["samples"]["items"] = schema.pop("$defs")["SampleBody"]
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


@router.post("/patients/{id}/samples", status_code=202, openapi_extra=_batch_schema())
async def send_samples(request: Request, id: str) -> Response:
    """Store a batch. The answer is 202 once all of it is on disk, or an error and none is."""
    here = context(request)
    try:
        samples, final = _parse(await request.body())
        await here.ward.ingest(id, samples, final)
    except Problem as problem:
        here.rejected[problem.status] += 1
        raise
    await note_if_charted(request, id, samples)
    return json_response({"stored": len(samples)}, 202)


def _parse(body: bytes) -> tuple[list[Sample], bool]:
    """Straight from the bytes: this is the hottest path, and FastAPI would parse twice."""
    try:
        batch = BatchBody.model_validate_json(body)
    except ValidationError as error:
        raise invalid(error.errors()) from None
    samples = []
    for number, each in enumerate(batch.samples):
        try:
            samples.append(each.sample())
        except ValueError as error:
            raise Problem(422, f"samples[{number}]: {error}") from None
    return samples, batch.final


@router.get("/patients/{id}/samples")
async def get_samples(
    request: Request,
    id: str,
    signal: Annotated[list[str] | None, Query(description="Repeat it for several.")] = None,
    start: From = None,
    to: To = None,
    cursor: Cursor = None,
    limit: Limit = 5_000,
    admission: Admission = None,
) -> Response:
    """The samples that stand, in order of time and as they were sent, each with its `flags`."""
    here = context(request)
    patient = await here.ward.patient(id, admission)
    from_us, to_us = query_time("from", start, EARLIEST_US), query_time("to", to, LATEST_US)
    if cursor:
        from_us = max(from_us, *cursor_numbers(cursor, 1))
    wanted = {name for name in signal or () if name} or None
    page, next_us = await _page(
        here.store.samples, patient, wanted, from_us, to_us, limit, not cursor
    )
    return json_response({"samples": page, "next": None if next_us is None else str(next_us)})


async def _page(
    stored: Samples,
    patient: Patient,
    wanted: Collection[str] | None,
    from_us: int,
    to_us: int,
    limit: int,
    opening: bool,
) -> tuple[list[dict[str, Any]], int | None]:
    """A page ends between two times, so that a time is all that the cursor needs."""
    needed = wanted and {*wanted, *(_JUDGED_WITH[name] for name in wanted if name in _JUDGED_WITH)}
    page: list[dict[str, Any]] = []
    points, next_us = 0, from_us
    while next_us <= to_us:
        start_us, end_us = next_us, min(next_us + _WINDOW_US, to_us)
        window = await stored.window(
            patient, start_us - _CONTEXT_US, end_us + MINUTE_US, signals=needed
        )
        found = sorted(
            (s for s in window.timeline.standing() if wanted is None or s.signal in wanted),
            key=lambda s: (s.time_us, s.signal, s.source, s.end_us),
        )
        chosen: list[Sample] = []
        next_us = LATEST_US + 1 if window.next_us is None else window.next_us
        for sample in found:
            if sample.time_us < start_us and not (opening and sample.end_us > start_us):
                continue
            full = len(page) + len(chosen) >= limit or points >= _POINTS_A_PAGE
            later = sample.time_us > start_us and (
                not chosen or sample.time_us > chosen[-1].time_us
            )
            if sample.time_us > end_us or (full and later):
                next_us = sample.time_us
                break
            chosen.append(sample)
            points += 1 if sample.values is None else len(sample.values)
        page += await asyncio.to_thread(_shown, window.timeline, chosen)
        opening = False
        if len(page) >= limit or points >= _POINTS_A_PAGE:
            break
    return page, next_us if next_us <= to_us else None


def _shown(timeline: Timeline, samples: list[Sample]) -> list[dict[str, Any]]:
    # Imported here, since screening a wave needs Numba and most API processes never do it.
    from app.pipeline.readings import sample_flags

    return [{**sample.to_json(), "flags": sample_flags(timeline, sample)} for sample in samples]
