"""Put off a scheduler's signal until the run is saved, then honour it."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger(__name__)
# Slurm ends a job with SIGTERM, and warns with SIGUSR1 or, under submitit, SIGUSR2.
SIGNALS = [getattr(signal, n) for n in ("SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, n)]
LONGEST_GRACE_S = 3600


class Notices:
    """The signals that have arrived."""

    def __init__(self) -> None:
        self.received: list[int] = []
        self._is_saved = False

    def receive(self, number: int) -> None:
        self.received.append(number)
        if self._is_saved and len(self.received) == 1:
            raise SystemExit(128 + number)

    def must_stop(self) -> bool:
        """Whether any host has had one. Every host must ask at the same step."""
        from esi_jax.training.devices import largest_on_any_host  # a launcher does without JAX

        if number := largest_on_any_host(max(self.received, default=0)):
            self.received.append(number)
        return bool(number)

    @contextmanager
    def saved(self) -> Iterator[None]:
        """Nothing can be lost in this block, so a signal need not wait for its end."""
        self._is_saved = True
        try:
            if self.received:
                raise SystemExit(128 + self.received[0])
            yield
        finally:
            self._is_saved = False


@contextmanager
def handling(receive: Callable[[int], None]) -> Iterator[dict[int, Any]]:
    """Send the scheduler's signals to `receive`, and yield the handlers that they had."""
    caught = SIGNALS if threading.current_thread() is threading.main_thread() else []
    earlier = {s: signal.signal(s, lambda number, _: receive(number)) for s in caught}
    try:
        yield earlier
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def deferred_signals() -> Iterator[Notices]:
    """After the block, a signal reaches its earlier handler, and then the process exits.

    That handler is how submitit requeues a job.
    """
    notices, earlier = Notices(), dict[int, Any]()
    try:
        with handling(notices.receive) as earlier:
            yield notices
    except (Exception, SystemExit) as error:
        if not notices.received:
            raise
        if isinstance(error, Exception):  # the signal may have ended a helper; that is no failure
            log.warning("While stopping: %s", error)
    if not notices.received:
        return
    for number, handler in earlier.items():
        if number in notices.received and callable(handler):
            handler(number, None)
    if any(getattr(h, "__module__", "").startswith("submitit") for h in earlier.values()):
        # Pre-emption begins with SIGTERM, and submitit requeues only on the warning that follows.
        log.info("Waiting for the scheduler to requeue or end this job")
        time.sleep(LONGEST_GRACE_S)
    raise SystemExit(128 + notices.received[0])
