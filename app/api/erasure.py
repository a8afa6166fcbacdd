"""The route that erases a patient."""

from fastapi import APIRouter, Request, Response

from app.api.context import audit, context, json_response
from app.problems import Problem, Unavailable

router = APIRouter(tags=["patients"])


@router.post("/patients/{id}/erase")
async def erase(request: Request, id: str) -> Response:
    """Remove every admission for good, from Redis, its files and the archive. Safe to repeat."""
    erasure = context(request).store.erasure
    if not await erasure.knows(id):
        raise Problem(404, f"unknown patient {id!r}; nothing was erased")
    await audit(request, "erase", id)  # First, so that no crash can leave an erasure unrecorded.
    try:
        erased = await erasure.erase(id)
    except Unavailable as error:
        raise Unavailable(f"the erasure is unfinished, so ask again: {error}") from None
    return json_response(erased._asdict())
