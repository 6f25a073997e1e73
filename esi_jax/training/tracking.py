"""A run's history: `history.jsonl` in its folder, and Weights & Biases."""

import json
import logging
import netrc
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from esi_jax.runs.folder import HISTORY, OUTCOME, read_history
from esi_jax.support.errors import require_choice
from esi_jax.support.files import write_text

log = logging.getLogger(__name__)
CLOSE_TIMEOUT_S = 10


@dataclass(frozen=True)
class WandB:
    """Where a run is logged. `auto` is `$WANDB_MODE`, else online only if one is logged in."""

    mode: str = "auto"
    project: str = "esi-jax"
    entity: str | None = None
    group: str | None = None

    def __post_init__(self) -> None:
        require_choice("wandb.mode", self.mode, ["auto", "online", "offline", "disabled"])


class Tracker:
    """Without a `folder` it only keeps the `rows`."""

    def __init__(self, folder: Path | None = None, wandb_run: Any = None) -> None:
        self._folder, self._wandb = folder, wandb_run
        self.rows: list[Mapping[str, float]] = []

    def rewind(self, step: int) -> None:
        """Forget the steps after a checkpoint, which are about to be taken again."""
        if self._folder:
            self.rows = [row for row in read_history(self._folder) if row["step"] <= step]
            write_text(self._folder / HISTORY, "".join(json.dumps(row) + "\n" for row in self.rows))

    def log(self, row: Mapping[str, float]) -> None:
        self.rows.append(row)
        if self._folder:
            with (self._folder / HISTORY).open("a") as history:
                history.write(json.dumps(row) + "\n")
        self._send(lambda run: run.log(dict(row)))

    def summarise(self, scores: Mapping[str, Mapping[str, float]]) -> None:
        flat = {f"{who}/{name}": x for who, row in scores.items() for name, x in row.items()}
        self._send(lambda run: run.summary.update(flat))

    def show(self, name: str, figure: Any) -> None:
        """Send a Matplotlib figure."""
        if self._wandb:
            import numpy as np
            import wandb
            from matplotlib.backends.backend_agg import FigureCanvasAgg

            # As pixels, since W&B takes a figure only once pyplot is loaded.
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())
            self._send(lambda run: run.log({name: wandb.Image(pixels)}))

    def _send(self, call: Callable[[Any], Any]) -> None:
        if self._wandb:
            try:
                call(self._wandb)
            except Exception as error:  # a scheduler's signal can reach W&B's process first
                log.warning("W&B stopped logging (%s); %s goes on", error, HISTORY)
                self._wandb = None


def wandb_mode(mode: str) -> str:
    if mode != "auto":
        return mode
    return os.environ.get("WANDB_MODE") or ("online" if _logged_in() else "offline")


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


@contextmanager
def tracking(
    folder: Path, run_id: str, options: WandB, config: Mapping[str, Any]
) -> Iterator[Tracker]:
    """Open the run's log, and always close it: W&B would merge a sweep's jobs otherwise."""
    mode: Any = wandb_mode(options.mode)
    if mode == "disabled":
        yield Tracker(folder)
        return
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb  # reads the environment as it loads

    # File names can identify a patient, so neither they nor the command line are logged.
    public = {name: config[name] for name in ("model", "loss", "optimizer", "train", "seed")}
    public |= {name: _without_paths(config[name]) for name in ("head", "simulator")}
    run = wandb.init(
        dir=folder,
        id=run_id,
        resume="allow" if mode == "online" else None,
        mode=mode,
        project=options.project,
        entity=options.entity,
        group=options.group,
        config=public,
        settings=wandb.Settings(
            silent=True, console="off", x_disable_meta=True, disable_git=True, save_code=False
        ),
    )
    # Not as a context manager, which prints a traceback for any error that passes through it.
    exit_code = 1
    try:
        run.define_metric("*", step_metric="step")
        yield Tracker(folder, run)
        exit_code = 0
    finally:
        _close(run, exit_code, None if (folder / OUTCOME).exists() else CLOSE_TIMEOUT_S)


def _close(run: Any, exit_code: int, seconds: float | None) -> None:
    """A run that was cut short waits only so long for W&B's process, which may be gone."""
    import wandb

    def finish() -> None:
        try:
            run.finish(exit_code)
        except Exception:
            # Or its exit hook would meet the same broken connection, and print a traceback.
            with suppress(Exception):
                wandb.teardown()

    closing = threading.Thread(target=finish, daemon=True)
    closing.start()
    closing.join(seconds)


def _without_paths(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {name: _without_paths(value) for name, value in node.items()}
    return "(file)" if isinstance(node, str) and os.path.exists(node) else node  # noqa: PTH110
