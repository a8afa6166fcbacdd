"""Routes for the dashboard's sign-in, which keeps a token in a cookie that scripts cannot read."""

from typing import Annotated

from fastapi import APIRouter, Request, Response
from pydantic import Field

from app.api.bodies import Body
from app.api.context import context, json_response
from app.api.gate import cookie_name
from app.problems import Problem

router = APIRouter(tags=["access"])


class SignIn(Body):
    token: Annotated[str, Field(max_length=256, pattern=r"^\s*[A-Za-z0-9_]*\s*$")]


@router.get("/session")
async def who_am_i(request: Request) -> Response:
    """The caller's role, and whether the service is still `open` to anyone on this machine."""
    return json_response(
        {"role": request.scope["actor"].role, "open": context(request).keyring.open}
    )


@router.post("/session")
async def sign_in(request: Request, body: SignIn) -> Response:
    keyring, secret = context(request).keyring, body.token.strip()
    token = keyring.identify(secret)
    if token.role == "device":
        raise Problem(403, "a device token may only send samples")
    response = json_response({"role": token.role, "open": keyring.open})
    secure = "https" in (request.url.scheme, request.headers.get("origin", "").partition(":")[0])
    name = cookie_name(request.headers["host"])
    response.set_cookie(name, secret, httponly=True, samesite="strict", secure=secure)
    return response


@router.delete("/session", status_code=204)
async def sign_out(request: Request, response: Response) -> None:
    response.delete_cookie(cookie_name(request.headers["host"]), httponly=True, samesite="strict")
