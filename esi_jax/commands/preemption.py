"""Put off a scheduler's signal until the run is saved, then honour it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from esi_jax.training.devices import largest_on_any_host

# Slurm ends a job with SIGTERM, and warns with SIGUSR1 or, under submitit, SIGUSR2.
SIGNALS = [getattr(signal, n) for n in ("SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, n)]


class Notices:
    """The signals that have arrived."""

    def __init__(self) -> None:
        self.received: list[int] = []

    def must_stop(self) -> bool:
        """Whether any host has had one. Every host must ask at the same step."""
        if number := largest_on_any_host(max(self.received, default=0)):
            self.received.append(number)
        return bool(number)


@contextmanager
def deferred_signals() -> Iterator[Notices]:
    """After the block, a signal reaches its earlier handler, and then the process exits.

    That handler is how submitit requeues a job.
    """
    notices = Notices()
    caught = SIGNALS if threading.current_thread() is threading.main_thread() else []
    earlier = {
        s: signal.signal(s, lambda number, _: notices.received.append(number)) for s in caught
    }
    try:
        yield notices
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for number, handler in earlier.items():
            if number in notices.received and callable(handler):
                handler(number, None)
    if notices.received:
        raise SystemExit(128 + notices.received[0])
