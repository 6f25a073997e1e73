"""Update the posterior of one candidate source, given the others."""

from typing import Any, NamedTuple

from jaxtyping import Float

from esi_jax.head.geometry import mirror_images
from esi_jax.models.leadnet.choices import Drawn, signs
from esi_jax.models.leadnet.perceptron import perceptron
from esi_jax.patches import atoms as physics
from esi_jax.patches.atoms import Atoms
from esi_jax.patches.modes import Modes
from esi_jax.patches.posterior import Draws
from esi_jax.support.arrays import Array, namespace

CANDIDATE_FEATURES, SOURCE_FEATURES, PATCH_FEATURES = 8, 7, 5  # the second, beside the shapes
COURSE_FEATURES = 5
MIRROR_MM = 20.0


class Candidates(NamedTuple):
    """The posterior of each candidate source.

    Attributes:
        fields: Its mean field and that field's main uncertainty, scaled by its strength.
        log_current: The size of its current, which a deep or folded patch needs more of.
        blur_mm: For dipoles, how far the head's error may have moved it.
        offsets_mm: And how far it has on average.
        course: Its time course, of norm 1.
    """

    fields: Float[Array, "*candidates 2 components"]
    presence: Float[Array, "*candidates"]
    centres: Float[Array, "*candidates sources"]
    log_current: Float[Array, "*candidates"]
    blur_mm: Float[Array, "*candidates"]
    offsets_mm: Float[Array, "*candidates 3"]
    course: Float[Array, "*candidates modes"]


def update_candidate(
    weights: Any,
    atoms: Atoms,
    modes: Modes,
    others: Candidates,
    noise: Array,
    gram: Array,
    recording: Array,
    first: Array,
    reads_courses: bool,
    choices: type[Drawn],
) -> tuple[Candidates, Draws]:
    xp = namespace(noise)
    n_sources, count = atoms.head.n_sources, modes.weights.sum()
    away = physics.explained_away(others.fields.reshape(-1, len(noise)).T, noise)
    weighed = physics.weigh(away, noise, modes.data)
    evidence = physics.scan(atoms, gram, away, weighed)
    factors = physics.log_bayes_factor(evidence, modes.variance, count)
    best, by_fit, by_size = choices.best(xp.stop_gradient(factors).reshape(-1, n_sources))
    gaps = (factors - xp.stop_gradient(factors[best[0]])).reshape(-1, n_sources)

    q, z, norms = evidence.q[best], evidence.z[best], atoms.norms[best]
    currents = by_size @ xp.log(q / (z * norms) ** 2 + 1e-12) / 2
    reference = choices.largest(others.log_current, others.presence, currents)
    energy = by_fit @ (q / z)
    candidate = [
        xp.arcsinh(factors[best[0]] / 4),
        xp.log1p(energy),
        xp.log(energy / (modes.data**2 / noise[:, None]).sum().clip(1e-6) + 1e-6),
        xp.log(energy / (modes.data * weighed).sum().clip(1e-6) + 1e-6),
        by_fit @ xp.log(z / xp.trace(gram[..., best])),
        xp.clip(currents - reference, -6, 6),
        others.presence.sum(),
        by_size @ xp.log(norms / atoms.norms.mean()),
    ]
    described = xp.concatenate([recording, xp.array(candidate) / 2])
    sharpness, leaning, *context = perceptron(weights["slot"], described)
    log_norms = xp.log(atoms.norms / atoms.norms.mean()).reshape(gaps.shape)
    freedom = xp.stop_gradient(xp.log(evidence.z[:n_sources] / (by_size @ z)) / 3)
    features = _source_features(atoms, xp.stop_gradient(gaps), freedom, log_norms, others)
    logits = gaps * xp.exp(1.5 * xp.tanh(sharpness / 1.5)) + leaning * log_norms
    logits += perceptron(weights["source"], features, xp.stack(context)[:, None])
    odds = xp.exp(logits - physics.over_shapes(xp.stop_gradient(logits)).max())
    centres = xp.ones(len(odds)) @ odds
    posterior, centres = odds.ravel() / centres.sum(), centres / centres.sum()

    indices, shares = choices.representatives(odds)
    directions = xp.stop_gradient(evidence.directions[:, indices])
    fields = physics.fields_of(atoms, indices, directions)
    filters = physics.weigh(away, noise, fields)
    filters /= (
        xp.maximum((fields * filters).sum(0), 0)
        + 1e-4 * (fields**2 / noise[:, None]).sum(0)
        + 1 / modes.variance
    )
    courses = filters.T @ modes.data
    log_current = shares @ (xp.log((courses**2).sum(1) + 1e-12) / 2 - xp.log(atoms.norms[indices]))
    # The log mean Bayes factor, as E_q[factor] − KL(q ‖ uniform), for the posterior q.
    entropy = -shares @ xp.log(posterior[indices] * posterior.size + 1e-20)
    support = xp.arcsinh((shares @ factors[indices] + entropy - 3) / 3)
    near_others = others.presence @ others.centres[:, atoms.head.neighbours].mean(2)
    patch = [
        support,
        entropy / 4,
        xp.clip(log_current - reference, -6, 6),
        xp.log(centres @ near_others + 1e-6) / 5,
        shares @ (indices // n_sources) / 10,
    ]
    course = xp.stop_gradient(_mean_course(courses, shares))
    if reads_courses:
        explained = shares @ ((courses @ course) * (fields.T @ weighed @ course))
        fit = _fit_features(atoms, explained, (modes.data @ course) @ (weighed @ course))
        patch += fit + _synchrony_features(atoms, centres, course, others)
    described = xp.concatenate([described, xp.array(patch)])
    blur: Array | float
    if len(odds) > 1:
        (more, trust), blur, offset = perceptron(weights["patch"], described), 0.0, xp.zeros(3)
    else:
        (more, blur, offset), trust = _displacement(weights, described, centres, atoms), xp.inf
    # The first round is lenient, to let in patches that convince only together.
    presence = xp.sigmoid(3 * (xp.stop_gradient(support) + xp.where(first, 1.5, more)))
    summary = xp.stop_gradient(choices.summary(fields, courses, shares))
    summary *= xp.sqrt(xp.stop_gradient(presence) / count)
    draws = Draws(
        indices, directions.T, filters.T * xp.sigmoid(3 + 3 * trust), presence * shares, indices
    )
    blur = xp.asarray(blur)
    return Candidates(summary, presence, centres, log_current, blur, offset, course), draws


def _mean_course(courses: Float[Array, "draws modes"], shares: Array) -> Float[Array, "modes"]:
    xp = namespace(courses)
    mean = (shares * signs(courses)) @ courses
    return mean * xp.rsqrt(mean @ mean + 1e-20)


def _fit_features(atoms: Atoms, explained: Array, energy: Array) -> list[Array]:
    """What a candidate leaves of its own time course. Widespread activity leaves much."""
    xp = namespace(energy)
    left, count = xp.maximum(energy - explained, 0) + 1, (atoms.power > 1e-7).sum()
    return [xp.log(left / count), xp.log((xp.maximum(explained, 0) + 1) / left) / 2]


def _synchrony_features(
    atoms: Atoms, centres: Array, course: Array, others: Candidates
) -> list[Array]:
    """A candidate with another's time course is a ghost, unless it lies at the mirror site."""
    xp = namespace(centres)
    positions = atoms.head.positions
    image = mirror_images(centres @ positions, positions)
    squares = ((others.centres @ positions - image) ** 2).sum(1)
    at_image = others.presence * xp.exp(-squares / MIRROR_MM**2 / 2)
    shared = (others.course @ course) ** 2
    return [2 * (others.presence * shared).max(), 2 * at_image @ shared, others.presence.max()]


def _displacement(
    weights: Any, described: Array, centres: Array, atoms: Atoms
) -> tuple[Array, Array, Float[Array, "3"]]:
    """A dipole's correction to its odds, its blur and its shift away from the brain's centre."""
    xp = namespace(centres)
    places = atoms.head.positions - atoms.head.positions.mean(0)
    mean = xp.stop_gradient(centres) @ places
    width = xp.sqrt(centres @ ((places - mean) ** 2).sum(1) + 1)
    where = xp.array([xp.log(width / 8), xp.linalg.norm(mean) / 20 - 2.5])
    more, blur, shift = perceptron(weights["patch"], xp.concatenate([described, where]))
    return more, 4 * xp.exp(1.5 * xp.tanh(blur / 1.5)), 0.2 * xp.tanh(shift / 2) * mean


def _source_features(
    atoms: Atoms, gaps: Array, freedom: Array, log_norms: Array, others: Candidates
) -> Float[Array, "features sources"]:
    xp = namespace(gaps)
    head = atoms.head
    closeness = 1 / (1 - gaps / 6)
    top, taken = physics.over_shapes(closeness), xp.sqrt(others.presence @ others.centres)
    around = top[head.neighbours]
    rest = [
        top,
        around.mean(1),
        around.max(1),
        taken[head.neighbours].max(1),
        freedom,
        log_norms[0] / 2,
        log_norms[len(log_norms) // 2],
    ]
    return xp.concatenate([2 * closeness, xp.stack(rest)])
