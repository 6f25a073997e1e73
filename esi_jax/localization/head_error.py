"""How wrong the head model may be, and what that changes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.errors import require, require_choice
from esi_jax.head.template import Template
from esi_jax.methods import Method
from esi_jax.runs import shipped

# The scale of the displacement that a head's error causes, along each axis and in mm. It was set
# with `experiments/wrong_heads.py`, on the brain that the manual calls the development one.
DISPLACEMENT_MM = {"none": 0.0, "mri": 3.2, "digitised": 4.7, "names": 7.8}
BEYOND_LEARNT_MM = {"mri": 0.0, "digitised": 1.5, "names": 6.4}
DESCRIPTIONS = {
    "none": "none, so the regions hold only if the head model is exact",
    "mri": "that of an own MRI, whose skull and coregistration are never exact",
    "digitised": "that of a template fitted to digitised points",
    "names": "that of a template with sensors at standard places",
}
_SPELLINGS = {"digitized": "digitised", "own_mri": "mri", "names_only": "names"}
# A skull 25 times less conductive than the scalp. MNE's default is 50, and the mean of the
# measurements that McCann et al. (2019) reviewed is 20.
REAL_SKULL = 0.012
# The share of a source's field, in amplitude, that the patch posterior puts down to the head.
FIELD_ERROR = {"none": 0.0, "mri": 0.05, "digitised": 0.15, "names": 0.15}
# Of a whitened sample, over all channels: 20 dB in the 64 components that the methods use.
MOST_POWER = 6400.0


class HeadError(NamedTuple):
    """What a localizer allows for.

    Attributes:
        kind: `names`, `digitised`, `mri` or `none`.
        displacement_mm: What it adds to a posterior's own blur.
        dipoles: Whether free dipoles stand for a cortex whose folds are not known.
    """

    kind: str
    displacement_mm: float
    dipoles: bool


def checked(head_error: object, method: Method) -> str:
    """`auto` or a kind of error. Methods that give no regions have none to widen."""
    kind = "auto" if head_error is None else _SPELLINGS.get(str(head_error), str(head_error))
    require_choice("head_error", kind, ["auto", *DISPLACEMENT_MM])
    require(
        method.gives_posterior or kind in ("auto", "none"),
        f"head_error={kind} widens the regions of leadnet and patch_posterior; {method.name} has "
        "none",
    )
    as_released = kind == "auto" and method.name == "leadnet_v1"
    return kind if method.gives_posterior and not as_released else "none"


def for_a_real_head(template: Template, free: bool) -> Template:
    """With a measured skull's conductivity, unless the user chose one, and perhaps no normals."""
    skull = {} if "skull_conductivity" in template.changed else {"skull_conductivity": REAL_SKULL}
    return replace(template, spec={**template.spec, **skull}, free=free)


def wants_dipoles(method: Method, kind: str, orientation: str | None, own_anatomy: bool) -> bool:
    """Whether to give up the folds: on the template, and on a forward that is said to be one."""
    is_able = method.name in ("leadnet", "patch_posterior") and orientation in (None, "free")
    return is_able and (kind in ("names", "digitised") if own_anatomy else kind != "none")


def adapted(method: Method, kind: str, dipoles: bool) -> Method:
    """The form of a method for this kind of error, and for dipoles in place of folded patches."""
    if method.name == "leadnet" and dipoles:
        return replace(method, run=shipped.load("leadnet_dipoles"))
    if method.name == "patch_posterior":
        own = {"dipoles": dipoles, "field_error": FIELD_ERROR[kind]}
        return replace(method, options=own | dict(method.options))
    return method


def displacement(method: Method, kind: str) -> float:
    """What is left to add, in mm: a network of dipoles has learnt a digitised head's own."""
    learnt = method.run is not None and getattr(method.run.network, "dipoles", False)
    return BEYOND_LEARNT_MM[kind] if learnt else DISPLACEMENT_MM[kind]


def damping(whitened: Float[np.ndarray, "rank times"], kind: str) -> float:
    """The factor that keeps data from seeming more precise than an inexact head can use."""
    power = float((whitened**2).sum(0).mean())
    return 1.0 if kind == "none" or power <= MOST_POWER else (MOST_POWER / power) ** 0.5
