"""Cycles on demand, whether or not a daemon is running."""

import logging
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack

from ..config.settings import Settings
from ..drivers.trace import Trace
from ..processing.document import Document
from ..processing.errors import InputError, JobError
from .cycle.plan import full_order
from .host import back_up_if_due
from .measuring import Measurer
from .outputs.delivery import Delivery
from .outputs.names import output_names
from .pipeline import NOTHING_CAME, Pipeline
from .run import own_store, signalled
from .schedule import Clock
from .store import Store
from .store.lock import DAEMON, holder

_DRAIN = 15.0  # seconds for the outputs, after the last cycle

log = logging.getLogger(__name__)
Measured = tuple[Document | None, list[str]]  # the epoch, and what went wrong at any station


def measure_cycles(settings: Settings, count: int, trace: Trace | None = None) -> Iterator[Measured]:
    if not any(station.port or station.node for station in settings.file.station) and not (
        settings.file.gnss and settings.file.gnss.topic
    ):
        raise InputError(
            f"{settings.path}: no station has a port, so there is nothing to measure with. Give one a port."
        )
    if holder(settings.data_folder) == DAEMON:
        if trace:
            log.warning("The running daemon measures, so give --trace to plumbwatch run")
        return _through_the_daemon(settings, count)
    if any(station.node for station in settings.file.station):
        raise JobError(
            "The stations of field nodes are reached through the hub. Start it with plumbwatch run."
        )
    return _ourselves(settings, count, trace)


def _ourselves(settings: Settings, count: int, trace: Trace | None) -> Iterator[Measured]:
    with ExitStack() as stack:
        stop = stack.enter_context(signalled(signal.SIGTERM, signal.SIGINT))
        store = stack.enter_context(own_store(settings, "measure"))
        pipeline, delivery, last = (
            Pipeline(settings, store),
            Delivery(settings, store),
            store.record.last_cycle(),
        )
        stack.callback(lambda: delivery.close(1.5 if stop.is_set() else _DRAIN))
        measurer = Measurer(settings, delivery, stop, Clock(), last and last.time, trace)
        stack.callback(measurer.field.close)
        pipeline.settle()
        for _ in range(count):
            if stop.is_set():
                raise JobError("Stopped before all cycles were measured.")
            cycle_id = pipeline.record(measurer.measure(full_order(settings), pipeline.memory))
            outcome = next((one for one in pipeline.settle() if one.cycle_id == cycle_id), None)
            delivery.wake()
            yield ((outcome.epoch, outcome.faults) if outcome else (None, [NOTHING_CAME]))
        try:
            back_up_if_due(settings, store)
        except (JobError, OSError) as error:
            log.warning("%s", error)


def _through_the_daemon(settings: Settings, count: int) -> Iterator[Measured]:
    with Store(settings.data_folder) as store:
        for _ in range(count):
            request = store.requests.add()
            while not (outcome := store.requests.outcome(request)):
                if holder(settings.data_folder) != DAEMON or not store.requests.exists(request):
                    raise JobError("The daemon stopped before it had measured. Try again.")
                time.sleep(0.05)
            yield store.results.epoch_of_cycle(outcome["cycle"]), outcome["faults"]


def deliver_queued(settings: Settings, store: Store) -> None:
    """For as long as the servers take it; the rest waits for the next run."""
    waiting = {name: store.outbox.waiting(name) for name in output_names(settings)}
    if any(waiting.values()):
        Delivery(settings, store).close(_DRAIN + max(waiting.values()))
    for name in waiting:
        if left := store.outbox.waiting(name):
            log.warning("%s: %d items still wait, and go out with the next run", name, left)
