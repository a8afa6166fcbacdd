"""Routes through which device adapters report, and are seen."""

from fastapi import APIRouter, Request, Response

from app.api.bodies import AdapterBody
from app.api.context import context, json_response
from app.api.patients import NewId
from app.clock import now_us
from device_adapters.times import SECOND_US, format_time

router = APIRouter(tags=["adapters"])

STALE_AFTER_S = 30


@router.put("/adapters/{id:path}", status_code=204)
async def report(request: Request, id: NewId, body: AdapterBody) -> None:
    await context(request).ward.report_adapter(id, body.model_dump())


@router.get("/adapters")
async def list_adapters(request: Request) -> Response:
    """Each adapter's last report. One that has stopped reporting is `stale`."""
    adapters = []
    for name, status in (await context(request).store.adapters.all()).items():
        reported_us = status.pop("reported_us")
        stale = now_us() - reported_us > STALE_AFTER_S * SECOND_US
        adapters.append(
            {**status, "name": name, "reported_at": format_time(reported_us), "stale": stale}
        )
    return json_response({"adapters": adapters})
