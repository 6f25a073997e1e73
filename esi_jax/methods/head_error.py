"""How wrong the head model may be, and what each value of `head_error` changes."""

from dataclasses import replace
from typing import Any, NamedTuple

from esi_jax.head import Head
from esi_jax.methods.record import Method
from esi_jax.support.arrays import namespace
from esi_jax.support.errors import require, require_choice


class HeadError(NamedTuple):
    """One value of `head_error`.

    Attributes:
        is_inexact: The template gets a measured skull, and the noise may hold brain activity.
        trusts_folds: The sources keep their orientations.
        field_error: The share of a field's amplitude that the patch posterior counts as noise.
        displacement_mm: The blur of a region, along each axis, for a method that has not learnt
            the head's error. It was set on simulations in the development brain.
        beyond_learnt_mm: What is left of that for a network that has learnt it.
        shift_mm: What real heads add to either. It was set on real stimulation sites.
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
    ("mri", True, True, 0.05, 3.2, 0, 0, "that of an own MRI, with an inexact skull and alignment"),
    ("population", True, False, 0.15, 4.7, 0, 0, "that of the template among simulated heads"),
    ("digitised", True, False, 0.15, 4.7, 1.5, 8.5, "that of a template fitted to measured points"),
    ("names", True, False, 0.15, 7.8, 6.4, 8.5, "that of a template with sensors placed by name"),
)
HEAD_ERRORS = {row[0]: HeadError(*row) for row in _ROWS}
AUTO, EXACT = HEAD_ERRORS["auto"], HEAD_ERRORS["none"]
MOST_POWER = 6400.0  # of a whitened sample: 20 dB in the 64 components of a posterior over patches
_SPELLINGS = {"digitized": "digitised", "own_mri": "mri", "names_only": "names"}


def _row(head_error: object) -> HeadError:
    name = "auto" if head_error is None else _SPELLINGS.get(str(head_error), str(head_error))
    require_choice("head_error", name, HEAD_ERRORS)
    return HEAD_ERRORS[name]


def named(head_error: object, method: Method) -> HeadError:
    """The row for what the user gave. Methods that give no regions have none to widen."""
    error = _row(head_error)
    require(
        method.gives_posterior or method.allows_for_head_error or error in (AUTO, EXACT),
        f"head_error={error.name} widens the regions of leadnet and patch_posterior; {method.name} "
        "has none",
    )
    return EXACT if error is AUTO and not method.allows_for_head_error else error


def in_simulation(head_error: object, method: Method, head: Head) -> HeadError:
    """Return the row for a test. `auto` is `population` where other heads make the data."""
    if not (method.gives_posterior or method.allows_for_head_error):
        _row(head_error)
        return EXACT
    error = named(head_error, method)
    is_free = head.dipole_fields is not None or head.n_orientations > 1
    is_population = is_free and head.true_heads is not None
    return (HEAD_ERRORS["population"] if is_population else EXACT) if error is AUTO else error


def adapted(method: Method, error: HeadError, dipoles: bool) -> Method:
    """Return the form that a method takes under this error, in `evaluate` and `localize` alike."""
    rule = method.peaks
    if dipoles and method.for_dipoles:
        method = method.for_dipoles(method)
    if error.is_inexact and method.for_field_error:
        method = method.for_field_error(method, error.field_error)
    own = error.beyond_learnt_mm if method.has_learnt_head_error else error.displacement_mm
    return replace(method, peaks=rule.widened((own**2 + error.shift_mm**2) ** 0.5))


def damping(power: Any) -> Any:
    """Return the factor that keeps data within the SNR at which an inexact head is of use."""
    xp = namespace(power)
    return xp.sqrt(MOST_POWER / xp.maximum(power, MOST_POWER))
