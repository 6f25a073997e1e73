"""A run's history: `history.jsonl` in its folder, and Weights & Biases."""

import json
import logging
import netrc
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from esi_jax.runs.folder import HISTORY, OUTCOME
from esi_jax.support.errors import one_line, require_choice
from esi_jax.support.files import names_file, write_text
from esi_jax.support.specs import flatten

log = logging.getLogger(__name__)
EARLIER_SERVER = "https://api.wandb.ai"  # under which older releases of W&B stored a login
CLOSE_TIMEOUT_S, UPLOAD_TIMEOUT_S = 10, 300  # for a run that was cut short, and a finished one
_LOGGED = ("model", "loss", "optimizer", "train", "seed", "head", "simulator")
_OPEN: set[str] = set()  # the ids of this process's runs, of which a stack has several


@dataclass(frozen=True)
class WandB:
    """Where a run is logged.

    Attributes:
        mode: `auto` is `$WANDB_MODE`, or what `wandb offline` has set, or else online only if one
            is logged in. A server that cannot be reached leaves the run offline.
        project: `None` is that of W&B's own settings, such as `$WANDB_PROJECT`, or `esi-jax`.
        name: Of the run. A sweep's jobs are named by their swept values.
    """

    mode: str = "auto"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        require_choice("wandb.mode", self.mode, ["auto", "online", "offline", "disabled"])


class Tracker:
    """Without a `folder` it only keeps the `rows`."""

    def __init__(self, folder: Path | None = None, wandb_run: Any = None) -> None:
        self._folder, self._wandb = folder, wandb_run
        self.rows: list[Mapping[str, float]] = []

    @property
    def shows_pictures(self) -> bool:
        return self._wandb is not None

    def rewind(self, step: int, rows: Sequence[Mapping[str, float]]) -> None:
        """Begin with these rows, less those after `step`, which are about to be taken again."""
        self.rows = [row for row in rows if row["step"] <= step]
        if self._folder:
            write_text(self._folder / HISTORY, "".join(json.dumps(row) + "\n" for row in self.rows))

    def log(self, row: Mapping[str, float]) -> None:
        self.rows.append(row)
        if self._folder:
            with (self._folder / HISTORY).open("a") as history:
                history.write(json.dumps(row) + "\n")
        self._send(lambda run: run.log(dict(row)))

    def summarise(self, scores: Mapping[str, Mapping[str, float | None]]) -> None:
        flat = {f"{who}/{name}": x for who, row in scores.items() for name, x in row.items()}
        self._send(lambda run: run.summary.update(flat))

    def show(self, name: str, figure: Any, step: int) -> None:
        """Send a Matplotlib figure."""
        if self._wandb:
            import numpy as np
            import wandb
            from matplotlib.backends.backend_agg import FigureCanvasAgg

            # As pixels, since W&B takes a figure only once pyplot is loaded.
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())
            self._send(lambda run: run.log({name: wandb.Image(pixels), "step": step}))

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
    if chosen := os.environ.get("WANDB_MODE"):
        return chosen
    settings = _users_settings()
    if settings.mode != "online":
        return settings.mode
    own = os.environ.get("WANDB_BASE_URL")
    servers = [own] if own else [settings.base_url, EARLIER_SERVER]
    return "online" if any(map(_logged_in, servers)) else "offline"


def _users_settings() -> Any:
    """Return those in W&B's files, such as `wandb offline` and `wandb init` write."""
    import wandb

    settings = wandb.Settings(silent=True)
    settings.update_from_system_settings()
    return settings


def _logged_in(server: str) -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        return urlparse(server).netloc in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


@contextmanager
def tracking(
    folder: Path, run_id: str, options: WandB, config: Mapping[str, Any]
) -> Iterator[Tracker]:
    """Open the run's log, and always close it: W&B would merge a sweep's jobs otherwise."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # W&B reads it as it loads
    mode = wandb_mode(options.mode)
    modes = {"disabled": [], "offline": ["offline"]}.get(mode, [mode, "offline"])
    attempts = (_open(folder, run_id, options, config, one) for one in modes)
    if (run := next(filter(None, attempts), None)) is None:
        yield Tracker(folder)
        return
    # Not as a context manager, which prints a traceback for any error that passes through it.
    exit_code = 1
    _OPEN.add(run_id)
    try:
        run.define_metric("*", step_metric="step")
        yield Tracker(folder, run)
        exit_code = 0
    finally:
        _OPEN.discard(run_id)
        _close(run, exit_code, UPLOAD_TIMEOUT_S if (folder / OUTCOME).exists() else CLOSE_TIMEOUT_S)


def _open(folder: Path, run_id: str, options: WandB, config: Mapping[str, Any], mode: Any) -> Any:
    """Return W&B's run, or `None` if it cannot start in this mode."""
    import wandb

    # File names can identify a patient, so neither they nor the command line are logged.
    public = _without_files({name: config[name] for name in _LOGGED})
    values = [y for x in flatten(config).values() for y in (x if isinstance(x, list) else [x])]
    name = options.name
    for file in sorted(filter(names_file, values), key=len, reverse=True):
        name = name and re.sub(rf"(?<![\w.]){re.escape(file)}(?![\w.])", "(file)", name)
    project = options.project or os.environ.get("WANDB_PROJECT") or _users_settings().project
    quiet: Any = {"silent": True, "console": "off", "x_disable_meta": True, "disable_git": True}
    try:
        return wandb.init(
            reinit="create_new",  # so that a run which the user has open stays as it is
            dir=os.environ.get("WANDB_DIR") or folder,
            id=run_id,
            name=name,
            resume="allow" if mode == "online" else None,
            mode=mode,
            project=project or "esi-jax",
            entity=options.entity,
            group=options.group,
            config=public,
            settings=wandb.Settings(save_code=False, **quiet),
        )
    except Exception as error:  # a network, a login and a read-only home each fail in their own way
        instead = f"{HISTORY} is the only log" if mode == "offline" else "logging offline"
        log.warning("W&B could not start %s (%s); %s", mode, one_line(error)[:150], instead)
        _reset()
        return None


def _close(run: Any, exit_code: int, seconds: float) -> None:
    """Finish it, and wait only so long for W&B's process and its server, which may be gone."""

    def finish() -> None:
        try:
            run.finish(exit_code)
        except Exception:
            # Or its exit hook would meet the same broken connection, and print a traceback.
            _reset()

    closing = threading.Thread(target=finish, daemon=True)
    closing.start()
    closing.join(seconds)


def _reset() -> None:
    """End W&B's process after a failure, unless another run still needs it."""
    import wandb

    with suppress(Exception):
        if wandb.run is None and not _OPEN:
            wandb.teardown()


def _without_files(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {name: _without_files(value) for name, value in node.items()}
    if isinstance(node, list):
        return list(map(_without_files, node))
    return "(file)" if names_file(node) or (isinstance(node, str) and os.sep in node) else node
