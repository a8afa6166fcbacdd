"""What all the patients of one worker process share."""

import asyncio
from dataclasses import dataclass, field

from app.store.store import Store
from app.worker.figures import Figures
from app.worker.warming import Warming


@dataclass(frozen=True)
class Post:
    store: Store
    retention_s: int
    figures: Figures = field(default_factory=Figures)
    warming: Warming = field(default_factory=Warming)
    slow_lane: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Catching up happens one turn at a time, however many patients need it."""
