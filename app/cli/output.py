"""Where a command's data goes: standard output, or a file that appears whole or not at all."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Annotated, Literal

import typer

from app.cli.console import Refusal

Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="OUT", help="Write here, not to standard output."),
]
Format = Annotated[
    Literal["csv", "jsonl"] | None,
    typer.Option("--format", help="csv, unless OUT ends in .jsonl.", show_default=False),
]


def wants_jsonl(format: str | None, output: Path | None) -> bool:
    if format is None and output is not None:
        return output.suffix.lower() in (".jsonl", ".ndjson")
    return format == "jsonl"


def keep_apart(*paths: Path | None) -> None:
    """Refuse to write over a file that the same command reads or writes."""
    named = [path for path in paths if path and str(path) != "-"]
    files = [path.resolve() for path in named if path.is_file() or not path.exists()]
    for index, file in enumerate(files):
        if file in files[:index]:
            raise Refusal(f"{file} is named twice and would be overwritten; choose another name")


@contextmanager
def writing(path: Path | None) -> Iterator[IO[bytes]]:
    """Open the output. A file takes its name only if the block ends without an error."""
    try:
        if path is None or str(path) == "-":
            # A buffer of our own, since PYTHONUNBUFFERED would cost a system call a row.
            with open(sys.stdout.fileno(), "wb", closefd=False) as file:
                yield file
        elif path.exists() and not path.is_file():
            with path.open("wb") as file:
                yield file
        else:
            with _replacing(path.resolve()) as draft:
                yield draft
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Refusal(f"cannot write {path or 'the output'}: {error.strerror or error}") from None


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    draft = path.with_name(f".{path.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
