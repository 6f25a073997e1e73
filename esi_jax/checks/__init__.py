"""The tests of `esi-jax experiment real_data`: real recordings, and other people's brains."""

from esi_jax.checks import other_brain, recordings
from esi_jax.checks.trial import Check

CHECKS: dict[str, Check] = recordings.CHECKS | other_brain.CHECKS

__all__ = ["CHECKS"]
