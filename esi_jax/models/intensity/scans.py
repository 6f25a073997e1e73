"""The algebra of sparse Bayesian learning, for one recording. docs/leadnet.md has the equations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from esi_jax.models.intensity.places import Places
from esi_jax.support.arrays import Array, namespace

RIDGE = 2e-3  # of a place's power: weaker orientations, such as MEG's radial one, explain nothing
Fields = Float[Array, "components orientations places"]
Variances = Float[Array, "orientations orientations places"]


class Modes(NamedTuple):
    """The leading part of the data's covariance, divided by the whole of it (eq. 1).

    Attributes:
        patterns: Each has the power by which its eigenvalue exceeds the first that is left out.
        weights: Three ways to count them: by power, the strongest alone, and all clear ones alike.
        floor: The power of the noise in one component.
        total: What all of these were divided by.
        summary: The spectrum, for the network.
        means: Of each one's time course, which has a mean square of 1.
        steps: The products of those courses' differences, against the data's usual ones.
        regime: How the spectrum falls, and how slow its parts are.
    """

    patterns: Float[Array, "*batch components modes"]
    weights: Float[Array, "*batch 3 modes"]
    floor: Float[Array, "*batch"]
    total: Float[Array, "*batch"]
    summary: Float[Array, "*batch numbers"]
    means: Float[Array, "*batch modes"]
    steps: Float[Array, "*batch modes modes"]
    regime: Float[Array, "*batch signs"]


class Scan(NamedTuple):
    """What a dipole at each place would explain of the data, under the present covariance.

    Attributes:
        explained: For each of the modes' three weightings.
        totals: All that there is to explain.
        moments: The scatter of its best-fitting currents, with a trace of 1.
        precision: The squared norm of its whitened field.
        slope: The squared correlation of that field with the data.
        course: How much of its time course is constant, and how rough that is, each from 0 to 1.
    """

    explained: Float[Array, "*batch 3 places"]
    totals: Float[Array, "*batch 3"]
    moments: Float[Array, "*batch orientations orientations places"]
    precision: Float[Array, "*batch places"]
    slope: Float[Array, "*batch places"]
    course: Float[Array, "*batch 2 places"]


def find_modes(data: Float[Array, "components times"], count: int) -> Modes:
    """Return them from whitened data, in JAX or in NumPy. They are continuous in the data."""
    xp = namespace(data)
    powers, patterns = xp.linalg.eigh(data @ data.T / data.shape[1])
    powers, patterns = xp.maximum(powers[::-1], 0), patterns[:, ::-1]
    total, excess = powers.sum() + 1, powers[:count] - powers[count]
    weights = xp.stack(
        [excess**0, (excess / (excess[0] + 1e-6)) ** 3, 1 / (excess + 0.02 * excess[0] + 2)]
    )
    weights *= (excess.sum() + 1e-6) / (weights @ excess + 1e-6)[:, None]
    spectrum = xp.concatenate([powers[: count + 1], powers[None, count + 1 :].sum(1), total[None]])
    summary = xp.concatenate([xp.log(spectrum + 0.1) / 3, xp.log(spectrum[:4] / total + 1e-4) / 3])
    floor = (1 + powers[count]) / total
    scaled = patterns[:, :count] * xp.sqrt(excess / total)
    return Modes(
        scaled, weights, floor, total, summary, *_in_time(patterns.T @ data, powers, count)
    )


def _in_time(courses: Float[Array, "components times"], powers: Any, count: int) -> tuple[Any, ...]:
    """Return the modes' `means`, `steps` and `regime`, none of which depends on the sample rate.

    Noise passes for a source the more easily, the fewer independent samples it has. Sums over all
    components keep these continuous where two eigenvalues cross.
    """
    xp, differences = namespace(courses), courses[:, 1:] - courses[:, :-1]
    means, steps = courses.mean(1), differences @ differences.T / courses.shape[1]
    floor, roughness = 0.1 + 1e-3 * powers[0], xp.diag(steps)
    alike = 1 / (powers + 10 * floor)
    usual = (alike @ roughness + 1e-5) / (alike @ powers + 1e-5)
    weights = xp.stack([(powers / (powers[0] + 1e-6)) ** n for n in (6, 2, 0)] + [alike])
    totals = weights @ powers + 1e-6
    rough = weights[:3] @ roughness / totals[:3]
    levels = xp.log(powers[: count + 1] + floor)
    # The number of equal eigenvalues that would scatter as little as those after the first few.
    spreads = [
        (powers[n:].sum() + floor) ** 2 / ((powers[n:] ** 2).sum() + floor**2) for n in (0, 1, 3)
    ]
    regime = [
        2 * weights @ means**2 / totals - 1,
        4 * rough / (rough + usual) - 1,
        2 * xp.tanh(2 * (levels[:-1] - levels[1:])) - 1,
        xp.log(xp.stack(spreads)) - 1.5,
    ]
    sizes = xp.sqrt(powers[:count] + 1e-6 * powers[0] + 1e-12)
    steps = steps[:count, :count] / (sizes * sizes[:, None] * usual)
    return means[:count] / sizes, steps, xp.concatenate(regime)


def noise_variances(power: Float[Array, "components"], floor: Any, log_levels: Any) -> Any:
    """Return the diagonal of N (eq. 2): the noise, and errors that grow with the signal."""
    own, white, rough, smooth = (jnp.exp(log_levels[..., n, None]) for n in range(4))
    return own * floor[..., None] + 1e-3 * (white + rough * power**0.5 + smooth * power) + 1e-5


def covariance(fields: Fields, shapes: Variances, sizes: Any, noise: Any) -> tuple[Any, list[Any]]:
    """Return C = N + LΓLᵀ (eq. 3) for Γ = `sizes` × `shapes`, and LΓ for each orientation."""
    # An array for each orientation, since XLA is slow to put slices' gradients together.
    columns = [fields[:, n] for n in range(fields.shape[1])]
    weighted = [sum(x * y for x, y in zip(columns, row, strict=True)) * sizes for row in shapes]
    products = sum(x @ y.T for x, y in zip(weighted, columns, strict=True))
    return noise + products, weighted


def scan(fields: Fields, modes: Modes, covariance: Any) -> Scan:
    """Return each place's least-squares fit to the data, both whitened by C (eq. 4)."""
    root = jnp.linalg.cholesky(covariance)
    whitener = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
    columns = [whitener @ fields[:, n] for n in range(fields.shape[1])]
    data = whitener @ modes.patterns
    fits, triangle, products = _orthonormal_fits(columns, data)
    currents: list[Any] = []
    for row in reversed(range(len(fits))):
        later = sum(triangle[row + 1 + n][row] * x for n, x in enumerate(currents))
        currents.insert(0, jax.lax.stop_gradient((fits[row] - later) / triangle[row][row]))
    moments = jnp.array([[(a * b).sum(0) for a in currents] for b in currents])
    moments /= sum(moments[n, n] for n in range(len(moments))) + 1e-20
    explained = modes.weights @ sum(fit**2 for fit in fits)
    slope: Any = sum((product**2).sum(0) for product in products)
    precision: Any = sum((column**2).sum(0) for column in columns)
    totals = modes.weights @ (data**2).sum(0)
    return Scan(explained, totals, moments, precision, slope, _course(fits, modes))


def _course(fits: list[Any], modes: Modes) -> Float[Array, "2 places"]:
    fits = jax.lax.stop_gradient(fits)
    power = sum((fit**2).sum(0) for fit in fits) + 1e-12
    constant = sum((modes.means @ fit) ** 2 for fit in fits)
    rough = sum((modes.steps @ fit * fit).sum(0) for fit in fits)
    return jnp.stack([constant / power, rough / (rough + power)])


def pair_scans(places: Places, modes: Modes, noise: Any) -> Float[Array, "3 2 places"]:
    """Return the shares that one dipole explains, it with its mirror image, and any such pair."""
    whiten = jax.lax.rsqrt(noise)
    own, image = (
        list((x * whiten[:, None, None]).swapaxes(0, 1)) for x in (places.fields, places.mirrored)
    )
    data = modes.patterns * whiten[:, None]
    both = _orthonormal_fits(own + image, data)[0]
    mirrored = _orthonormal_fits([a + b for a, b in zip(own, image, strict=True)], data)[0]
    explained = jnp.stack([sum(x**2 for x in fits) for fits in (both[: len(own)], mirrored, both)])
    weights = modes.weights[:2]
    return weights @ explained / (weights @ (data**2).sum(0) + 1e-6)[:, None]


def _orthonormal_fits(columns: Sequence[Any], data: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """Return the data's coordinates in each place's span, its Cholesky factor, and the products.

    The factorisation is written out, since XLA is slow on thousands of tiny matrices.
    """
    gram = [[(a * b).sum(0) for b in columns[: n + 1]] for n, a in enumerate(columns)]
    ridge = RIDGE * sum(row[-1] for row in gram) + 1e-12
    products = [data.T @ column for column in columns]
    triangle: list[list[Any]] = []
    fits: list[Any] = []
    for row, product in zip(gram, products, strict=True):
        own: list[Any] = []
        for entry, earlier in zip(row, triangle, strict=False):
            own.append(
                (entry - sum(a * b for a, b in zip(own, earlier, strict=False))) / earlier[-1]
            )
        diagonal = jnp.sqrt(row[-1] + ridge - sum(x**2 for x in own))
        fits.append((product - sum(a * b for a, b in zip(own, fits, strict=True))) / diagonal)
        triangle.append([*own, diagonal])
    return fits, triangle, products


def linear_filter(
    places: Places, shapes: Variances, sizes: Any, noise: Any
) -> Float[Array, "columns components"]:
    """Return ΓLᵀC⁻¹ (eq. 7), from the components to the head's own columns, in JAX or in NumPy."""
    xp, (total, weighted) = namespace(noise), covariance(places.fields, shapes, sizes, noise)
    rows = xp.stack([(x / places.sizes).T for x in weighted], 1).reshape(-1, len(total))
    return rows @ xp.linalg.inv(total)
