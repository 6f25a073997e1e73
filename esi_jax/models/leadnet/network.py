"""LeadNet as a Flax module."""

import functools
from typing import Any, ClassVar

import flax.linen as nn
import jax
from jaxtyping import Float

from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors
from esi_jax.models.leadnet.candidate import (
    CANDIDATE_FEATURES,
    COURSE_FEATURES,
    PATCH_FEATURES,
    SOURCE_FEATURES,
)
from esi_jax.models.leadnet.choices import Drawn, Tapered
from esi_jax.models.leadnet.perceptron import new_perceptron
from esi_jax.models.leadnet.rounds import RECORDING_FEATURES, infer
from esi_jax.patches import atoms as physics
from esi_jax.patches.atoms import SHAPES, Atoms
from esi_jax.patches.modes import find_modes
from esi_jax.patches.posterior import Posterior
from esi_jax.support.arrays import Array
from esi_jax.support.errors import require_count


class LeadNet(Network):
    """Unrolled inference over a few patches, with learned corrections.

    Each of `patches` candidate sources has a posterior over all atoms (see `patches.atoms`). A
    round refits the noise, then updates each candidate given the others: it starts from the atoms'
    exact Bayes factors, and four small networks, whose outputs start at zero, correct the noise,
    the temperature, each atom's odds, and the odds that the patch exists. They read only
    dimensionless evidence, at a source and among its neighbours, so no weight depends on the
    channels, the sources or the samples. The output is a `Posterior`.

    Attributes:
        patches: The most patches there can be.
        rounds: Passes over the candidates. They share their weights.
        hidden: Units in each hidden layer.
        reads_courses: A patch's odds also depend on how much of its own time course it explains,
            and on whether another has that course, at its mirror site or elsewhere.
    """

    output: ClassVar[str] = "posterior"
    any_head: ClassVar[bool] = True
    inverts_covariances: ClassVar[bool] = True
    dipoles: ClassVar[bool] = False
    choices: ClassVar[type[Drawn]] = Drawn

    patches: int = 5
    rounds: int = 3
    hidden: int = 32
    reads_courses: bool = False

    @nn.nowrap
    def check(self) -> None:
        for name in ("patches", "rounds"):
            require_count(f"model.{name}", getattr(self, name), minimum=2)
        require_count("model.hidden", self.hidden)

    @nn.nowrap
    def prepare(self, head: Head) -> Atoms:
        return physics.build_atoms(
            head.with_free_dipoles() if self.dipoles else head.as_known(), self.dipoles
        )

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head | Atoms, train: bool) -> Posterior | None:
        candidate_inputs = RECORDING_FEATURES + CANDIDATE_FEATURES
        shapes = 1 if self.dipoles else len(SHAPES)
        extras = 2 * self.dipoles + COURSE_FEATURES * self.reads_courses
        sizes = {
            "noise": (RECORDING_FEATURES, 2),
            "slot": (candidate_inputs, 2 + self.hidden),  # as stored weights name it
            "source": (SOURCE_FEATURES + shapes, shapes),
            "patch": (candidate_inputs + PATCH_FEATURES + extras, 2 + self.dipoles),
        }
        # Plain weights, not submodules, so that the rounds can be ordinary `lax.scan`s.
        weights: dict[str, Any] = {
            name: self.param(name, new_perceptron, *size, self.hidden)
            for name, size in sizes.items()
        }
        weights["evenness"] = self.param("evenness", nn.initializers.ones, ())
        if self.is_initializing():
            return None  # tracing the rounds would add no weight
        atoms = head if isinstance(head, Atoms) else self.prepare(head)
        return jax.vmap(functools.partial(self.posterior, weights, atoms))(sensors)

    @nn.nowrap
    def posterior(
        self, weights: Any, atoms: Atoms, sensors: Float[Array, "channels times"]
    ) -> Posterior:
        """Of one recording. On NumPy's arrays it runs in NumPy, and compiles nothing."""
        settings = (self.patches, self.rounds, self.reads_courses, self.choices)
        return infer(weights, atoms, find_modes(atoms, sensors), *settings)


class SteadyLeadNet(LeadNet):
    """LeadNet with the same weights, whose output is continuous in the data."""

    choices: ClassVar[type[Drawn]] = Tapered


class DipoleLeadNet(LeadNet):
    """LeadNet for a head that is not the subject's: free dipoles, and a learned displacement.

    The template's folds differ from the subject's, so neither a patch's orientation nor its extent
    can be read from them. The network of each patch also gives the blur and the radial shift that
    the head's error causes. `esi-jax train model=leadnet_dipoles` trains it.
    """

    dipoles: ClassVar[bool] = True

    patches: int = 4
    rounds: int = 5
