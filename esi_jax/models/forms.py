"""Which form a network takes: Flax's `literal` layers, or the same ones as `dense` products."""

import json
from pathlib import Path
from typing import Any

import jax

from esi_jax.support.cache import cache_root
from esi_jax.support.errors import require_choice
from esi_jax.support.files import fingerprint, write_json

FORMS = ("dense", "literal")


def check_form(form: str) -> None:
    require_choice("model.form", form, ["auto", *FORMS])


def is_literal(network: Any) -> bool:
    """`auto` follows `esi-jax benchmark` where it has run on such a device, or else a guess."""
    if network.form != "auto":
        return network.form == "literal"
    return (measured_form(network) or guessed_form(network)) == "literal"


def guessed_form(network: Any) -> str:
    """Return the form to take until one is timed: `literal` where a library is likely to be quick.

    That is for plain convolutions on an accelerator. XLA would multiply the zeros that Flax inserts
    for a transposed one.
    """
    is_plain = not (network.is_recurrent or network.transposes)
    return "literal" if is_plain and jax.default_backend() in ("gpu", "tpu") else "dense"


def measured_form(network: Any) -> str | None:
    if jax.process_count() > 1:  # hosts must run one program, and their caches may differ
        return None
    try:
        form = json.loads(_record(network).read_text(encoding="utf-8"))["form"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return form if form in FORMS else None


def remember_form(network: Any, form: str) -> None:
    _record(network).parent.mkdir(parents=True, exist_ok=True)
    write_json(_record(network), {"form": form})


def _record(network: Any) -> Path:
    device = fingerprint(jax.default_backend(), jax.devices()[0].device_kind, jax.__version__)
    return cache_root() / "forms" / f"{type(network).__name__}-{device}.json"
