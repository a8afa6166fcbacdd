"""What wakes a patient's attendance. A small batch comes with its ring, which saves reading it."""

import asyncio

from app.store.samples import Batch

_MOST_HELD = 64


class Inbox:
    def __init__(self) -> None:
        self.bell = asyncio.Event()
        self._batches: list[Batch] = []
        self._complete = False
        """Whether all that has happened since the last reading is among those batches."""

    def ring(self, message: bytes | None = None) -> None:
        """With no batch in the message, something else has happened or may have."""
        batch = Batch.from_ring(message) if message else None
        if batch and len(self._batches) < _MOST_HELD:
            self._batches.append(batch)
        else:
            self._complete = False
        self.bell.set()

    def take(self, after: int) -> list[Batch] | None:
        """The batches that follow this number, or None if the caller must read the store."""
        batches = [batch for batch in self._batches if batch.number > after]
        unbroken = all(batch.number == number for number, batch in enumerate(batches, after + 1))
        complete, self._batches, self._complete = self._complete, [], True
        return batches if complete and unbroken else None
