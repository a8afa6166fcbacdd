"""The options of the commands that talk to a running service, and the client that they use."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.console import Refusal

if TYPE_CHECKING:
    from bedside_client import Client

DEFAULT_URL = "http://127.0.0.1:8000"
_RETRY_S = 120.0

Url = Annotated[
    str, typer.Option("--url", metavar="URL", envvar="BEDSIDE_URL", help="The service.")
]
Token = Annotated[
    str | None,
    typer.Option("--token", metavar="TOKEN", envvar="BEDSIDE_TOKEN", help="If one is needed."),
]


@contextmanager
def client(url: str, token: str | None) -> Iterator["Client"]:
    from bedside_client import Client, ServiceError

    try:
        opened = Client(url, token, retry_s=_RETRY_S)
    except ValueError as error:
        raise Refusal(str(error)) from None
    try:
        with opened:
            yield opened
    except ServiceError as error:
        advice = {None: "; is `bedside serve` running there?", 401: "; see --token"}
        raise Refusal(f"{error}{advice.get(error.status, '')}") from None
