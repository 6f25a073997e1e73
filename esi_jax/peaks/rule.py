"""The settings by which peaks are read."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from esi_jax.support.errors import require, require_count, require_number
from esi_jax.support.keywords import require_known

MAP_KEYS = ("weakest_share", "separation_mm", "most")


@dataclass(frozen=True)
class PeakRule:
    """The settings between a method's output and its peaks: the option `peaks`.

    Attributes:
        reach_mm: From an intensity, a peak gathers the nearest mass within this, up to 1.
        edge: The share of the reach over which its gathering fades, so that it is continuous.
        shifts: How often a peak moves to the median of what it has gathered, and gathers again.
        source_share: Its `source` is the nearest with this share of its highest intensity.
        merged_blurs: Within this many times a peak's blur, what overflows it is the same source.
        listed_above: The least probability that is listed.
        sustained_above: That over several windows, among which noise alone gives some a low one.
        emphasis: Windows count by this power of their mass near a place. It is so high that
            thousands of doubtful windows do not outweigh a sure one.
        widening_mm: The scale of a blur that is added to every region. `None` is `head_error`'s.
        owned_mm: The σ of the Gaussian around a peak whose currents make up its time course.
        widespread_claim: What widespread activity claims of every current, against that Gaussian.
        least_claim: Where all claims together are less, a part of the current is no peak's.
        weakest_share: From a map, a local maximum is a peak from this share of the largest.
        separation_mm: Those nearer than this to a stronger one are left out.
        most: And so are all after this many.
        chosen: The keys that the user gave.
    """

    reach_mm: int | float = 35
    edge: int | float = 1 / 12
    shifts: int = 4
    source_share: int | float = 0.2
    merged_blurs: int | float = 2
    listed_above: int | float = 0.2
    sustained_above: int | float = 0.5
    emphasis: int | float = 6
    widening_mm: int | float | None = None
    owned_mm: int | float = 20
    widespread_claim: int | float = 0.3
    least_claim: int | float = 0.03
    weakest_share: int | float = 0.3
    separation_mm: int | float = 25
    most: int = 5
    chosen: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("reach_mm", "owned_mm"):
            require_number(f"peaks.{name}", getattr(self, name), 1, 200)
        for name in ("separation_mm", "merged_blurs"):
            require_number(f"peaks.{name}", getattr(self, name))
        require_number("peaks.emphasis", self.emphasis, 0, 20)
        for name in ("edge", "source_share", "widespread_claim", "least_claim"):
            require_number(f"peaks.{name}", getattr(self, name), 1e-4, 1)
        if self.widening_mm is not None:
            require_number("peaks.widening_mm", self.widening_mm, 0, 200)
        for name in ("listed_above", "sustained_above", "weakest_share"):
            require_number(f"peaks.{name}", getattr(self, name), 0.01, 1)
        for name in ("shifts", "most"):
            require_count(f"peaks.{name}", getattr(self, name))

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "PeakRule":
        """Return the rule with these of its fields changed."""
        keys = [field.name for field in fields(cls) if field.name != "chosen"]
        require_known(dict.fromkeys(map(str, options)), keys, "the option peaks")
        implied = {"sustained_above": options.get("listed_above", cls.sustained_above)}
        return cls(**implied | dict(options), chosen=tuple(options))

    def require_all_apply(self, to_map: bool) -> None:
        """Refuse the keys for the other kind of output, which would do nothing."""
        idle = [f"peaks.{key}" for key in self.chosen if (key in MAP_KEYS) != to_map]
        output = "a map, not an intensity" if to_map else "an intensity, not a map"
        require(not idle, f"leave out {', '.join(idle)}: this method's peaks come from {output}")

    def widened(self, widening_mm: float) -> "PeakRule":
        """Return it with this widening, unless the user has chosen one."""
        return self if self.widening_mm is not None else replace(self, widening_mm=widening_mm)
