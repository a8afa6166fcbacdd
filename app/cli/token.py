"""`bedside token`: create, list and revoke access tokens. A running service obeys at once."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import service_options as options
from app.cli.console import Refusal, say

if TYPE_CHECKING:
    from app.store.store import Store

command = typer.Typer(help="Create, list and revoke access tokens.", no_args_is_help=True)


class Role(StrEnum):
    viewer = "viewer"
    device = "device"
    clinician = "clinician"
    admin = "admin"


@command.command()
def create(
    role: Annotated[Role, typer.Option(help="What it may do.")],
    name: Annotated[
        str, typer.Option(help="Who or what it is for, as the audit log will say.")
    ] = "",
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    config: options.Config = None,
) -> None:
    """Print a new token. It is shown this once; from now on every request needs one."""
    if not name.isprintable() or len(name) > 128:
        raise Refusal("--name must be at most 128 printable characters")

    async def work(store: "Store") -> str:
        from app.store.tokens import OPERATOR

        secret, token = await store.tokens.create(role.value, name)
        await store.audit.note(OPERATOR, "create_token", None, token=token.id, role=token.role)
        return secret

    print(options.in_store(work, data_dir=data_dir, redis_url=redis_url, config=config))


@command.command("list")
def list_tokens(
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    config: options.Config = None,
) -> None:
    """List each token's id, role, date, state and name."""
    flags = dict(locals())
    from device_adapters.times import format_time

    tokens = options.in_store(lambda store: store.tokens.all(), **flags) or {}
    for token in sorted(tokens.values(), key=lambda token: token.created_us):
        state = "revoked" if token.revoked_us else "valid"
        print(token.id, token.role, format_time(token.created_us)[:10], state, token.name, sep="\t")


@command.command()
def revoke(
    id: Annotated[str, typer.Argument(help="The token's id, from `bedside token list`.")],
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    config: options.Config = None,
) -> None:
    """Revoke a token, and close the WebSockets that were opened with it."""

    async def work(store: "Store") -> None:
        from app.store.tokens import OPERATOR

        if await store.tokens.revoke(id) is None:
            raise Refusal("no token has that id; see `bedside token list`")
        await store.audit.note(OPERATOR, "revoke_token", None, token=id)

    options.in_store(work, data_dir=data_dir, redis_url=redis_url, config=config)
    say(f"revoked {id}")


@command.command()
def require(
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    config: options.Config = None,
) -> None:
    """Demand a token from now on, without creating one, so that any address may be served."""
    options.in_store(lambda store: store.tokens.require(), **locals())
    say("every request now needs a token; make one with `bedside token create --role admin`")
