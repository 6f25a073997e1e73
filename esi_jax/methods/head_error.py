"""How wrong the head model may be, and what each value of `head_error` changes."""

from typing import NamedTuple

from esi_jax.methods.record import Method
from esi_jax.support.errors import require, require_choice


class HeadError(NamedTuple):
    """One value of `head_error`.

    Attributes:
        is_inexact: The template gets a measured skull, the noise may hold brain activity and a
            colour in time, and sources may be widespread, deep or outside the brain.
        trusts_folds: A forward of the user's own keeps its orientations.
        field_error: The share of a field's amplitude that counts as noise.
        displacement_mm: The scale of a source's displacement along each axis, which was set with
            `experiments/wrong_heads.py` on the development brain.
        beyond_learnt_mm: What is left of that for a network that has learnt a digitised head's.
        shift_mm: The scale of one shift of all of a person's sources, which real heads add. It was
            set on real stimulation sites, with `experiments/region_scale.py`.
    """

    name: str
    is_inexact: bool
    trusts_folds: bool
    field_error: float
    displacement_mm: float
    beyond_learnt_mm: float
    shift_mm: float
    description: str


# `auto` serves until the head is built, and then gives way to the row that the head rests on.
_ROWS = (
    ("auto", True, True, 0, 0, 0, 0, ""),
    ("none", False, True, 0, 0, 0, 0, "none, so the regions hold only on an exact head model"),
    ("mri", True, True, 0.07, 3.2, 0, 0, "that of an own MRI, with an inexact skull and alignment"),
    ("digitised", True, False, 0.125, 4.7, 1.5, 6, "that of a template fitted to digitised points"),
    ("names", True, False, 0.125, 7.8, 6.4, 6.5, "that of a template with sensors placed by name"),
)
HEAD_ERRORS = {row[0]: HeadError(*row) for row in _ROWS}
AUTO, EXACT = HEAD_ERRORS["auto"], HEAD_ERRORS["none"]
_SPELLINGS = {"digitized": "digitised", "own_mri": "mri", "names_only": "names"}


def named(head_error: object, method: Method) -> HeadError:
    """The row for what the user gave. Methods that give no regions have none to widen."""
    name = "auto" if head_error is None else _SPELLINGS.get(str(head_error), str(head_error))
    require_choice("head_error", name, HEAD_ERRORS)
    error = HEAD_ERRORS[name]
    require(
        method.gives_posterior or error in (AUTO, EXACT),
        f"head_error={name} widens the regions of leadnet and patch_posterior; {method.name} has "
        "none",
    )
    return EXACT if error is AUTO and not method.allows_for_head_error else error
