"""The WebSocket route: its handshake, and ending it when either side is done."""

import asyncio
import contextlib
import time

import orjson
from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from app.api.context import context
from app.api.gate import presented
from app.api.subscription import Subscription
from app.problems import Problem

router = APIRouter()

NOT_READING_S = 10
"""A subscriber whose socket takes nothing for this long is closed."""
_FIRST_MESSAGE_S = 10
_POLICY_VIOLATION, _TRY_AGAIN_LATER = 1008, 1013


@router.websocket("/stream")
async def stream(socket: WebSocket) -> None:
    await socket.accept()
    with contextlib.suppress(WebSocketDisconnect, RuntimeError):
        try:
            after = await _cursors(socket)
        except ValueError as error:
            await socket.close(_POLICY_VIOLATION, str(error))
            return
        if reason := await _relay(socket, after):
            # This waits for the socket, so the reason is there when the subscriber reads again.
            await socket.close(*reason)


def _asked_for(socket: WebSocket, name: str) -> bool:
    return socket.query_params.get(name, "").lower() in ("true", "1")


async def _cursors(socket: WebSocket) -> dict[str, str]:
    after = {}
    for each in socket.query_params.getlist("after"):
        patient, _, cursor = each.rpartition(":")
        if not patient:
            raise ValueError("after must be PATIENT:CURSOR")
        after[patient] = cursor
    if _asked_for(socket, "resume"):
        try:
            async with asyncio.timeout(_FIRST_MESSAGE_S):
                first = await socket.receive()
            given = orjson.loads(first.get("text") or first.get("bytes") or "")["after"]
            after.update({patient: str(cursor) for patient, cursor in given.items()})
        except (TimeoutError, ValueError, LookupError, TypeError, AttributeError):
            raise ValueError(
                'with resume, the first message is {"after": {patient: cursor}}'
            ) from None
    return after


async def _relay(socket: WebSocket, after: dict[str, str]) -> tuple[int, str] | None:
    """Serve the subscriber until it goes away, or there is a code and a reason to close it."""
    here, sending_since = context(socket), 0.0

    async def send(text: str) -> None:
        nonlocal sending_since
        sending_since = time.monotonic()
        await socket.send({"type": "websocket.send", "text": text})
        sending_since = 0.0

    async def until_unfit() -> tuple[int, str]:
        secret = presented(dict(socket.scope["headers"]))
        while not sending_since or time.monotonic() - sending_since < NOT_READING_S:
            await asyncio.sleep(1)
            try:
                here.keyring.identify(secret)
            except Problem:
                return _POLICY_VIOLATION, "a valid token is needed"
        return _TRY_AGAIN_LATER, "too slow: reconnect with your last cursors"

    async def until_gone() -> None:
        while (await socket.receive())["type"] != "websocket.disconnect":
            pass

    patients = socket.query_params.getlist("patient")
    subscription = Subscription(here.store, send, patients, after, _asked_for(socket, "samples"))
    here.hub.join(subscription, subscription.tags)
    jobs = [asyncio.create_task(job) for job in (subscription.serve(), until_unfit(), until_gone())]
    try:
        done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
        return done.pop().result()
    finally:
        here.hub.leave(subscription, subscription.tags)
        for job in jobs:
            job.cancel()
        await asyncio.gather(*jobs, return_exceptions=True)
