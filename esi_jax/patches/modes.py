"""A recording reduced to a few temporal modes, and the noise that a fit leaves in them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.patches.atoms import Atoms
from esi_jax.support.arrays import Array, namespace
from esi_jax.support.compiling import exact

MODES = 6
WHITE_LOG_ODDS = 8.0
# Candidate ratios of diffuse brain activity to sensor noise.
BACKGROUNDS = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100, 1000], "f")


class Modes(NamedTuple):
    """What localisation needs of a recording.

    Attributes:
        spectrum: The components' cosine transform over time.
        data: Their projection on each mode, damped where a mode looks like noise.
        weights: That damping, in power. Their sum is the number of modes that count.
        level: The variance of the white noise outside the modes, and at least the stated 1.
    """

    spectrum: Float[Array, "components times"]
    data: Float[Array, "components modes"]
    weights: Float[Array, "modes"]
    level: Float[Array, ""]

    @property
    def variance(self) -> Float[Array, ""]:
        """A broad prior for one patch's time course: it could be all of the data."""
        return (self.data**2).sum() / self.weights.sum() + 1


@exact
def find_modes(atoms: Atoms, sensors: Float[Array, "channels times"]) -> Modes:
    """The leading temporal patterns, sought where brain signals are: in strong components and
    at the frequencies that rise above the noise."""
    xp = namespace(atoms.basis, sensors)
    spectrum = xp.dct(atoms.basis @ sensors)
    n_components, n_times = spectrum.shape
    emphasis = atoms.power / (atoms.power + 0.3)
    count = emphasis.sum() ** 2 / (emphasis**2).sum()
    by_frequency = smoothed(emphasis @ spectrum**2 / emphasis.sum())
    passband = xp.clip(1 - (1 + 1.2 / xp.sqrt(count)) / (by_frequency + 1e-20), 0, 1)
    passband = passband / (passband + 0.1) + 0.02
    focused = xp.sqrt(emphasis)[:, None] * spectrum * passband
    n_modes = min(MODES, n_times, n_components)
    patterns = xp.linalg.eigh(focused @ focused.T)[1][:, ::-1][:, :n_modes]
    modes = xp.linalg.qr((patterns.T @ focused).T)[0]
    data = spectrum @ modes
    freedom = max(n_components - n_modes, 0) * (n_times - n_modes)
    level = xp.maximum(((spectrum - data @ modes.T) ** 2).sum() / max(freedom, 1), 1)
    # The largest eigenvalue that noise alone would give these components and frequencies.
    edge = level * (xp.sqrt(emphasis.sum()) + xp.sqrt((passband**2).sum())) ** 2
    strengths = emphasis @ data**2
    weights = xp.set_at(xp.clip(1.3 - 0.8 * edge / (strengths + 1e-20), 0.02, 1), 0, 1)
    spare = MODES - n_modes
    return Modes(
        spectrum,
        xp.pad(data * xp.sqrt(weights), ((0, 0), (0, spare))),
        xp.pad(weights, (0, spare)),
        level,
    )


def smoothed(power: Float[Array, "*rows times"]) -> Float[Array, "*rows times"]:
    """A periodogram averaged over five neighbouring frequencies."""
    xp = namespace(power)
    padded = xp.pad(power, [(0, 0)] * (power.ndim - 1) + [(2, 2)], mode="symmetric")
    taps = enumerate((1, 2, 3, 2, 1))
    return xp.asarray(sum(w * padded[..., k : k + power.shape[-1]] for k, w in taps)) / 9


def fit_noise(
    atoms: Atoms, modes: Modes, residual: Float[Array, "components modes"], field_error: float = 0.0
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """σ² and β of N = σ²(I + β·power), by maximum likelihood with a leaning towards white noise.

    Whatever the patches leave is noise, be it sensor noise, diffuse activity or an error of the
    head model. So a poor fit widens the posterior, where a fixed level would invent sources.
    `field_error` is the share of the data's amplitude that counts as noise however good the fit.
    """
    xp = namespace(residual)
    count = modes.weights.sum()
    left = (residual**2).sum(1) / count
    shapes = 1 + BACKGROUNDS[:, None] * atoms.power
    # Directions that a reference or a projector removed hold no noise, and say nothing about it.
    seen = atoms.power > 1e-7
    # Beyond this floor the evidence would be lost in float32's rounding.
    energy = (modes.data**2).sum()
    floor = xp.maximum(1, 2e-7 * energy)
    if field_error:
        floor += field_error**2 * energy / seen.sum()
    levels = xp.maximum(xp.mean(left / shapes, 1, where=seen), floor)
    misfit = (xp.log(levels[:, None] * shapes) + left / (levels[:, None] * shapes)).sum(
        1, where=seen
    )
    posterior = xp.softmax(-count * misfit / 2 + WHITE_LOG_ODDS * (BACKGROUNDS == 0))
    return xp.exp(posterior @ xp.log(levels)), xp.expm1(posterior @ np.log1p(BACKGROUNDS))
