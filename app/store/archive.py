"""Parquet files for what has left Redis, in a folder or object store that every replica reaches.

A file is written once and counts only when a manifest in Redis names it, so a worker that dies or
has lost its lease leaves at worst an unused file. Redis also records where the archive is, and a
marker in the archive proves that a replica is looking at the right one before it writes there.
"""

import asyncio
import contextlib
import os
import secrets
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from app.problems import Unavailable
from app.store import keys
from app.store.connection import Connection

_METADATA = {"bedside_format": str(keys.FORMAT_VERSION)}
Columns = Mapping[str, Sequence[Any]]


class Span(NamedTuple):
    """An entry in a manifest: a file stands for this inclusive range of minutes or seconds."""

    first: int
    last: int
    file: str

    def encode(self) -> str:
        return f"{self.first} {self.last} {self.file}"

    @classmethod
    def decode(cls, member: bytes) -> "Span":
        first, last, file = member.decode().split(" ")
        return cls(int(first), int(last), file)


class _Folder:
    def __init__(self, location: str) -> None:
        from pyarrow import fs

        self._local = "://" not in location
        files, root = (
            (fs.LocalFileSystem(), location) if self._local else fs.FileSystem.from_uri(location)
        )
        self._files: Any = files
        self._root = str(root)
        self.read = lru_cache(maxsize=8)(self._read)

    def has(self, name: str) -> bool:
        return bool(self._files.get_file_info(f"{self._root}/{name}").is_file)

    def put(self, name: str, content: bytes) -> None:
        path = f"{self._root}/{name}"
        if not self._local:
            self._files.create_dir(path.rpartition("/")[0])
            with self._files.open_output_stream(path) as stream:
                stream.write(content)
            return
        folders = [Path(self._root, parent) for parent in Path(name).parents]
        folders[0].mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(content)
        for each in (Path(path), *folders):
            descriptor = os.open(each, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def write(self, name: str, columns: Columns) -> None:
        import pyarrow
        from pyarrow import parquet

        arrays = {
            key: pyarrow.array(values, "string" if key == "json" else "int64")
            for key, values in columns.items()
        }
        sink = pyarrow.BufferOutputStream()
        table = pyarrow.table(arrays, metadata=_METADATA)
        parquet.write_table(table, sink, compression="zstd", use_dictionary=False)
        self.put(name, sink.getvalue().to_pybytes())

    def _read(self, name: str) -> Columns:
        from pyarrow import parquet

        with self._files.open_input_file(f"{self._root}/{name}") as file:
            table = parquet.ParquetFile(file).read(use_threads=False)
        return {
            key: (column.cast("binary") if key == "json" else column).to_pylist()
            for key, column in zip(table.column_names, table.columns, strict=True)
        }

    def remove(self, folder: str) -> None:
        self.read.cache_clear()
        with contextlib.suppress(FileNotFoundError):
            self._files.delete_dir(f"{self._root}/{folder}")


class Archive:
    def __init__(self, connection: Connection, location: str | None) -> None:
        """Without a location, uses the one that Redis records."""
        self._connection = connection
        self._location = location
        self._folder: _Folder | None = None

    async def establish(self, location: str, *, insist: bool) -> None:
        """Make this the store's archive if it has none yet or, insisting, wherever that was."""
        call = self._connection.call
        await call("HSETNX", keys.ARCHIVE, "id", secrets.token_hex(8))
        await call("HSET" if insist else "HSETNX", keys.ARCHIVE, "location", location)
        identity, recorded = await call("HMGET", keys.ARCHIVE, "id", "location")
        if recorded.decode() == location:
            await asyncio.to_thread(lambda: _Folder(location).put(_marker(identity), b""))

    async def write(self, folder: str, columns: Columns) -> str:
        """Store integer columns and a `json` one durably, and return the new file's name."""
        name = f"{folder}/{secrets.token_hex(6)}.parquet"
        await self._use("write", name, columns)
        return name

    async def read(self, name: str) -> Columns:
        columns: Columns = await self._use("read", name)
        return columns

    async def remove(self, folder: str) -> None:
        await self._use("remove", folder)

    async def _use(self, action: str, *arguments: Any) -> Any:
        try:
            self._folder = self._folder or await self._find()
            return await asyncio.to_thread(getattr(self._folder, action), *arguments)
        except (OSError, ValueError) as error:
            raise Unavailable(f"the archive failed to {action}: {type(error).__name__}") from error

    async def _find(self) -> _Folder:
        identity, recorded = await self._connection.call("HMGET", keys.ARCHIVE, "id", "location")
        if identity and recorded:
            folder = await asyncio.to_thread(_Folder, self._location or recorded.decode())
            if await asyncio.to_thread(folder.has, _marker(identity)):
                return folder
        raise Unavailable("this store's archive is out of reach: give its place with --archive")


def _marker(identity: bytes) -> str:
    return f"bedside-archive-{identity.decode()}"
