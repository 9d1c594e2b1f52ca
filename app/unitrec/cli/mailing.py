"""`unitrec export recommendations`, with or without a running service."""

import asyncio
import math
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from pydantic import ValidationError

from unitrec.api.filters import Options
from unitrec.api.inputs import invalid
from unitrec.files.exporting import export_lists
from unitrec.files.options import ExportFormat, Progress
from unitrec.records import ModelName
from unitrec.refit.worker import Worker
from unitrec.serving.mailing import Mailing
from unitrec.serving.service import Service
from unitrec.settings import Settings
from unitrec.store.database import Store


def export_recommendations(
    store: Store,
    settings: Settings,
    file: IO[bytes],
    format: ExportFormat,
    given: dict[str, Any],
    progress: Progress,
) -> int:
    """From a fit that covers every write so far. Returns the number of rows."""
    try:
        options = Options(**given)
    except ValidationError as error:
        raise invalid("options", error) from None

    async def export() -> int:
        async with Service(store, settings).running() as service:
            slot = service.slots.choose(options.model, service.state)
            if not await service.refit([slot.model], wait=0):
                progress(f"Fitting {slot.model}", 0, None)
                with _refitting(store, settings, slot.model):
                    await service.refit([slot.model], wait=math.inf)
            pages = Mailing(service, slot, options).pages(progress)
            return await asyncio.to_thread(export_lists, file, format, pages)

    return asyncio.run(export())


@contextmanager
def _refitting(store: Store, settings: Settings, model: ModelName) -> Iterator[None]:
    """A refit task, which only stands by where another is at work."""
    stop = threading.Event()
    worker = Worker(store, settings.model_copy(update={"models": [model]}), uuid.uuid4().hex)
    thread = threading.Thread(target=worker.run, args=[stop])
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
