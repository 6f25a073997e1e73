"""The papers' losses. Each also says how a network's output becomes sources in nA·m.

Example:
    >>> head = esi_jax.make_head(n_sources=100)
    >>> sample = esi_jax.draw("erp", head, 2)
    >>> Relative()(2 * sample.sources, sample, head).round(3).tolist()
    [0.0, 0.0]
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from esi_jax.head import Head
from esi_jax.patches.posterior import Posterior, student_density
from esi_jax.simulate import Kind, Sample
from esi_jax.support.errors import require, require_number
from esi_jax.support.estimates import by_kind, scaled, sources_of

__all__ = [
    "ActiveRegions",
    "Cosine",
    "EdgeSparse",
    "Huang",
    "Loss",
    "MeanAbsolute",
    "MeanSquared",
    "PlaceLoss",
    "PointProcess",
    "PosteriorLoss",
    "Relative",
]

Sensors = Float[Array, "batch channels times"]
Sources = Float[Array, "batch sources times"]
PerSample = Float[Array, "batch"]
BRAIN_MM3 = 1.2e6
MOST_MATCHED = 6
# The name in `conf/loss/` of a loss for each kind of output.
SUITED = {"sources": "relative", "logits": "active_regions", "posterior": "posterior"}


@dataclass(frozen=True)
class Loss:
    """`(output, sample, head) -> one value for each sample`, in the network's scaled units.

    `output` is all that the network returns. `__call__` and `terms` may add the parameters `apply`,
    which calls the network with its present weights, and `key`, which is new at each step.
    """

    expects: ClassVar[str] = "sources"

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type is float:
                require_number(f"loss.{field.name}", getattr(self, field.name))

    def __call__(self, output: Any, sample: Sample, head: Head) -> PerSample:
        raise NotImplementedError

    def terms(self, output: Any, sample: Sample, head: Head) -> dict[str, PerSample]:
        """The parts that it is the sum of, by name, for the log. None if it has only one."""
        return {}

    def penalty(self, params: Any) -> Float[Array, ""] | float:
        """What the weights themselves add to the loss."""
        return 0.0

    def weights(self) -> dict[str, float]:
        """The numbers that may be traced. A zero leaves its term out of the program instead."""
        ours = fields(self) if type(self).__module__ == __name__ else ()
        return {f.name: x for f in ours if f.type is float and (x := getattr(self, f.name))}

    def with_weights(self, weights: dict[str, Any]) -> "Loss":
        """A copy, without the checks that traced values cannot pass."""
        other = copy.copy(self)
        vars(other).update(weights)
        return other

    def sources(self, output: Any, sensors: Sensors, head: Head) -> Sources:
        """The estimate, with whatever this loss leaves undetermined restored from the data."""
        return output


@dataclass(frozen=True)
class FromFunction(Loss):
    """A plain function as a loss. Only training calls it, so a stored run does without."""

    function: Callable[..., Any] | None = None
    output: str = "sources"

    def __call__(self, output: Any, sample: Sample, head: Head) -> PerSample:
        assert self.function is not None
        return self.function(output, sample, head)

    def sources(self, output: Any, sensors: Sensors, head: Head) -> Sources:
        # Nothing says that the function cared for the amplitude, so the data settle it.
        if getattr(output, "spread", None) is not None:  # which is stated for this amplitude
            return output
        if self.output == "sources":
            return with_fitted_gain(output, sensors, head)
        return ActiveRegions().sources(output, sensors, head) if self.output == "logits" else output


def _total(terms: dict[str, PerSample]) -> PerSample:
    return functools.reduce(jnp.add, terms.values())


def _counts(weight: Any) -> bool:
    return isinstance(weight, jax.Array) or weight != 0


def _unit(values: Float[Array, "*shape"], axis: int | tuple[int, ...]) -> Float[Array, "*shape"]:
    return values * jax.lax.rsqrt((values**2).sum(axis, keepdims=True) + 1e-20)


def with_fitted_gain(output: Any, sensors: Sensors, head: Head) -> Any:
    """Return each estimate scaled by the positive factor that best fits its sensors."""
    fitted = head.project(sources_of(output))
    gain = jnp.abs((fitted * sensors).sum((1, 2))) / ((fitted**2).sum((1, 2)) + 1e-30)
    return scaled(output, gain[:, None, None])


def _cosine(output: Sources, target: Sources) -> PerSample:
    # Scaling the sums, not the maps, spares several passes over them.
    scales = [jax.lax.rsqrt((maps**2).sum(1) + 1e-20) for maps in (output, target)]
    return ((output * target).sum(1) * scales[0] * scales[1]).mean(1)


@dataclass(frozen=True)
class Huang(Loss):
    """λ₁‖X − LŜ‖² + λ₂(‖S − Ŝ‖² + δ‖S − Ŝ‖₁), with X noiseless (DST-CedNet, eq. 4–6).

    Attributes:
        sensor_weight: λ₁.
        source_weight: λ₂.
        absolute_weight: δ.
        l1_penalty: On the sum of the magnitudes of all kernels.
        l2_penalty: On the sum of their squares.
        error_unit: In which X and S are measured, against the sensors' root mean square. The paper
            gives none, and δ weighs the less the smaller it is.
    """

    sensor_weight: float = 1
    source_weight: float = 15
    absolute_weight: float = 0.1
    l1_penalty: float = 1e-3
    l2_penalty: float = 1e-3
    error_unit: int | float = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.sensor_weight or self.source_weight,
            "loss.sensor_weight and loss.source_weight are both zero, so nothing would be learned",
        )
        require_number("loss.error_unit", self.error_unit, 1e-12)

    def __call__(self, output: Sources, sample: Sample, head: Head) -> PerSample:
        sensor_error, source_error = self._in_unit(output, sample, head)
        source_term = source_error**2
        if _counts(self.absolute_weight):
            source_term += self.absolute_weight * jnp.abs(source_error)
        loss = self.source_weight * source_term.sum((1, 2))
        if _counts(self.sensor_weight):
            loss += self.sensor_weight * (sensor_error**2).sum((1, 2))
        return loss

    def terms(self, output: Sources, sample: Sample, head: Head) -> dict[str, PerSample]:
        sensor_error, source_error = self._in_unit(output, sample, head)
        absolute = self.absolute_weight * jnp.abs(source_error).sum((1, 2))
        return {
            "sensor": self.sensor_weight * (sensor_error**2).sum((1, 2)),
            "source": self.source_weight * (source_error**2).sum((1, 2)),
            "absolute": self.source_weight * absolute,
        }

    def _errors(self, output: Sources, sample: Sample, head: Head) -> tuple[Sensors, Sources]:
        return head.project(output) - sample.clean, output - sample.sources

    def _in_unit(self, output: Sources, sample: Sample, head: Head) -> tuple[Sensors, Sources]:
        errors = self._errors(sources_of(output), sample, head)
        if self.error_unit == 1:
            return errors
        return errors[0] / self.error_unit, errors[1] / self.error_unit

    def penalty(self, params: Any) -> Float[Array, ""] | float:
        if not (_counts(self.l1_penalty) or _counts(self.l2_penalty)):
            return 0.0
        kernels = [weights for weights in jax.tree.leaves(params) if weights.ndim > 1]
        sizes = (k if jnp.isrealobj(k) else jnp.stack([k.real, k.imag]) for k in kernels)
        return sum((self.l1_penalty * jnp.abs(k) + self.l2_penalty * k**2).sum() for k in sizes)


@dataclass(frozen=True)
class Relative(Huang):
    """Huang's loss between unit-norm matrices, so that its source term is the metric `rmse`.

    Not in the papers. Silence is no longer a good first guess, and short runs learn far more.
    The amplitude is restored by the one gain that best fits the sensors.
    """

    absolute_weight: float = 0
    l1_penalty: float = 0
    l2_penalty: float = 0

    def _errors(self, output: Sources, sample: Sample, head: Head) -> tuple[Sensors, Sources]:
        sensor_error = _unit(head.project(output), (1, 2)) - _unit(sample.clean, (1, 2))
        return sensor_error, _unit(output, (1, 2)) - _unit(sample.sources, (1, 2))

    def sources(self, output: Sources, sensors: Sensors, head: Head) -> Sources:
        return with_fitted_gain(output, sensors, head)


@dataclass(frozen=True)
class MeanSquared(Loss):
    """The mean of (S − Ŝ)², as in Deep-MEG."""

    def __call__(self, output: Sources, sample: Sample, head: Head) -> PerSample:
        return optax.squared_error(sources_of(output), sample.sources).mean((1, 2))


@dataclass(frozen=True)
class MeanAbsolute(Loss):
    """The mean of |S − Ŝ|, as in the topography CNN."""

    def __call__(self, output: Sources, sample: Sample, head: Head) -> PerSample:
        return jnp.abs(sources_of(output) - sample.sources).mean((1, 2))


@dataclass(frozen=True)
class Cosine(Loss):
    """Minus the mean over time of the cosine between maps (Reynaud et al., eq. 3).

    Silent instants count as 0. Each instant's amplitude is restored by matching the global
    field power of LŜ to the data's (eq. 4).
    """

    def __call__(self, output: Sources, sample: Sample, head: Head) -> PerSample:
        return -_cosine(sources_of(output), sample.sources)

    def sources(self, output: Sources, sensors: Sensors, head: Head) -> Sources:
        fitted = head.project(sources_of(output)).std(1, keepdims=True)
        return scaled(output, sensors.std(1, keepdims=True) / jnp.maximum(fitted, 1e-20))


@dataclass(frozen=True)
class EdgeSparse(Loss):
    """ESBN's: mean squared error, 1 − cosine, Σ|Ŝ|, and Σ|Ŝᵢ − Ŝⱼ| over the mesh's edges."""

    squared_weight: float = 1
    cosine_weight: float = 1e-3
    l1_weight: float = 1e-6
    edge_weight: float = 1e-6

    def __call__(self, output: Sources, sample: Sample, head: Head) -> PerSample:
        return _total(self.terms(output, sample, head))

    def terms(self, output: Sources, sample: Sample, head: Head) -> dict[str, PerSample]:
        output = sources_of(output)
        vectors = output.reshape(len(output), head.n_sources, -1, output.shape[2])
        steps = jnp.abs(vectors[:, :, None] - vectors[:, head.neighbours]).sum((1, 2, 3)) / 2
        squared = optax.squared_error(output, sample.sources).mean((1, 2))
        return {
            "squared": self.squared_weight * squared,
            "cosine": self.cosine_weight * (1 - _cosine(output, sample.sources)),
            "l1": self.l1_weight * jnp.abs(output).sum(1).mean(1),
            "edge": self.edge_weight * steps.mean(1),
        }


@dataclass(frozen=True)
class ActiveRegions(Loss):
    """SIFNet's: binary cross-entropy of each source being active.

    A classifier gives no time course. So that every metric applies, the map of probabilities is
    given the one course that best fits the sensors.
    """

    expects: ClassVar[str] = "logits"

    def __call__(
        self, output: Float[Array, "batch sources"], sample: Sample, head: Head
    ) -> PerSample:
        active = (sample.sources != 0).any(2).astype(output.dtype)
        return optax.sigmoid_binary_cross_entropy(output, active).mean(1)

    def sources(
        self, output: Float[Array, "batch sources"], sensors: Sensors, head: Head
    ) -> Sources:
        maps = jax.nn.softmax(jax.nn.log_sigmoid(output))[..., None]
        field = head.project(maps)
        return maps * (field.mT @ sensors) / ((field**2).sum(1, keepdims=True) + 1e-30)


@dataclass(frozen=True)
class PosteriorLoss(Loss):
    """LeadNet's: the metric `rmse`, plus the negative log-likelihood of the true centres.

    Each candidate gives rise to one centre or to none, and about one more may lie anywhere, too
    weak to see. It is lowest for calibrated posteriors, and counts against a source split between
    candidates or a candidate that points nowhere.
    """

    expects: ClassVar[str] = "posterior"

    source_weight: float = 1
    centre_weight: float = 0.1

    def __call__(self, output: Posterior, sample: Sample, head: Head) -> PerSample:
        return _total(self.terms(output, sample, head))

    def terms(self, output: Posterior, sample: Sample, head: Head) -> dict[str, PerSample]:
        sample = _with_few_rows(sample)
        error = ((_unit(output.sources, (1, 2)) - _unit(sample.sources, (1, 2))) ** 2).sum((1, 2))
        at_truth = jnp.take_along_axis(output.centres, sample.centres[:, None], 2)
        count = output.centres.shape[2]
        fit = jax.vmap(_log_likelihood)(output.presence, count * at_truth, sample.active)
        nll = sample.active.sum(1) * np.log(count) - fit
        source = self.source_weight * error * sample.active.any(1)
        return {"source": source, "centre": self.centre_weight * nll}

    def sources(self, output: Posterior, sensors: Sensors, head: Head) -> Any:
        return output


@dataclass(frozen=True)
class PlaceLoss(Loss):
    """`PosteriorLoss`'s negative log-likelihood, at true positions that may lie off the mesh.

    It trains the blur and the shift of a `DipoleLeadNet` along with its posteriors. On a head
    with `sites`, deep sources and artefacts are to be found there too.
    """

    expects: ClassVar[str] = "posterior"

    def __call__(self, output: Posterior, sample: Sample, head: Head) -> PerSample:
        head = head.with_free_dipoles()
        if sample.kinds is not None and head.n_sources > sample.sources.shape[1]:
            sample = sample._replace(active=sample.active | (sample.kinds >= Kind.DEEP))
        sample = _with_few_rows(sample)
        assert output.blur_mm is not None and output.offsets_mm is not None
        truth = sample.centres_mm[:, None] - output.offsets_mm[:, :, None]
        squares = ((truth[..., None, :] - head.positions) ** 2).sum(-1)
        density = student_density(squares, output.blur_mm[..., None, None])
        odds = BRAIN_MM3 * (output.centres[:, :, None] * density).sum(-1)
        return -jax.vmap(_log_likelihood)(output.presence, odds, sample.active)


@dataclass(frozen=True)
class PointProcess(Loss):
    """For a network that gives an `intensity` λ: the negative log-likelihood of a Poisson process.

    That is Σλ − Σₖ log (λ ∗ K)(xₖ) over the true centres xₖ, with K a Student's t of the output's
    `blur_mm`, or else of 5 mm. The posterior's intensity minimises it, so no source need be matched
    to a slot. Widespread activity has no one place, and only its existence counts.

    Attributes:
        map_weight: On the energy distance between the estimate's map and the true one, in cm.
        focus_weight: On the mean distance from that map to the nearest active source, likewise.
        sensor_weight: On the error of LŜ against the noiseless sensors, relative to the data.
    """

    map_weight: float = 0.5
    focus_weight: float = 1
    sensor_weight: float = 2

    def __call__(self, output: Any, sample: Sample, head: Head) -> PerSample:
        return _total(self.terms(output, sample, head))

    def terms(self, output: Any, sample: Sample, head: Head) -> dict[str, PerSample]:
        require(
            hasattr(output, "intensity"), "the loss PointProcess needs an output with intensity"
        )
        own = head.n_sources - head.n_sites
        estimate = output.sources[:, : own * head.n_orientations]
        error = head.lead_field[:, : estimate.shape[1]] @ estimate - sample.clean
        size = (sample.clean**2 + sample.sensors**2).sum((1, 2)) / 2
        distance, blur = _map_distances(estimate, sample, head.positions[:own])
        return {
            "intensity": _poisson(
                by_kind(output.intensity, 2), getattr(output, "blur_mm", 5.0), sample, head
            ),
            "map": self.map_weight * distance / 10,
            "focus": self.focus_weight * blur / 10,
            "sensor": self.sensor_weight * (error**2).sum((1, 2)) / size,
        }


def _poisson(
    intensity: Float[Array, "batch places 4"], blur_mm: Any, sample: Sample, head: Head
) -> PerSample:
    kinds = sample.active * int(Kind.COMPACT) if sample.kinds is None else sample.kinds
    compact, widespread, deep, outside = jnp.moveaxis(intensity, 2, 0)
    squares = ((sample.centres_mm[:, :, None] - head.positions) ** 2).sum(-1)
    scale = jnp.broadcast_to(blur_mm, compact.shape)[:, None]
    odds = BRAIN_MM3 * ((compact + deep)[:, None] * student_density(squares, scale)).sum(2)
    has_sites = head.n_sites > 0  # without them, nothing off the cortex can be found
    in_brain = (kinds == Kind.COMPACT) | (has_sites & (kinds == Kind.DEEP))
    found = jnp.where(in_brain, jnp.log(odds + 1e-3), 0).sum(1)
    at_site = jnp.log((outside[:, None] * (squares < 1)).sum(2) + 1e-4)
    found += jnp.where(has_sites & (kinds == Kind.NOT_BRAIN), at_site, 0).sum(1)
    chance = jnp.clip(widespread.sum(1), 1e-4, 1 - 1e-4)
    found += jnp.log(jnp.where((kinds == Kind.WIDESPREAD).any(1), chance, 1 - chance))
    return (compact + deep + outside).sum(1) - found


def _map_distances(
    estimate: Sources, sample: Sample, positions: Float[Array, "sources 3"]
) -> tuple[PerSample, PerSample]:
    """Return two distances in mm from the estimate's map to the true one; 0 with no source.

    The first is 2 E|x − y| − E|x − x′| − E|y − y′|, and the second the mean of min |x − y|.
    """

    def shares(values: Sources) -> Float[Array, "batch sources"]:
        power = (values.reshape(len(values), len(positions), -1) ** 2).sum(2)
        sizes = jnp.sqrt(power + 1e-12 * power.max(1, keepdims=True) + 1e-30)
        return sizes / sizes.sum(1, keepdims=True)

    found, true = shares(estimate), shares(sample.sources)
    gaps = jnp.linalg.norm(positions[:, None] - positions, axis=2)
    # A soft minimum, as one product: 5 mm farther counts e times less.
    nearest = -5 * jnp.log((true / true.max(1, keepdims=True)) ** 2 @ jnp.exp(-gaps / 5) + 1e-12)
    has_source = sample.active.any(1)
    if sample.kinds is not None:
        has_source |= (sample.kinds == Kind.WIDESPREAD).any(1)
    distance = -(((found - true) @ gaps) * (found - true)).sum(1)
    return distance * has_source, (found * nearest).sum(1) * has_source


def _with_few_rows(sample: Sample) -> Sample:
    """The compact sources first, and no more than the sum over their matchings can afford."""
    if sample.active.shape[1] <= MOST_MATCHED:
        return sample
    rows = jnp.argsort(~sample.active, axis=1, stable=True)[:, :MOST_MATCHED]
    each = jnp.arange(len(rows))[:, None]
    kept = {name: getattr(sample, name)[each, rows] for name in ("centres", "centres_mm", "active")}
    return sample._replace(kinds=None, **kept)


def _log_likelihood(
    presence: Float[Array, "candidates"],
    odds: Float[Array, "candidates true"],
    active: Bool[Array, "true"],
) -> Float[Array, ""]:
    """Sum over every way to match candidates with true centres, a subset of those at a time.

    `odds` are against the uniform density of an unseen source, which every unmatched centre gets.
    """
    subsets, bits = np.arange(2 ** len(active))[:, None], 1 << np.arange(len(active))
    presence = jnp.clip(presence, 1e-5, 1 - 1e-5)
    matches = presence[:, None] * odds * active
    # adds[subset, smaller subset, centre]: the two differ by that centre alone.
    adds = (subsets[..., None] == subsets | bits) & (subsets & bits == 0)
    steps = jnp.einsum("abc,kc->kab", adds.astype(np.float32), matches)
    steps += (1 - presence)[:, None, None] * jnp.eye(len(subsets))
    totals, _ = jax.lax.scan(
        lambda totals, step: (step @ totals, None), jnp.eye(len(subsets))[0], steps
    )
    return jnp.log(totals.sum())
