"""Test a group's differences against zero: by clusters in space and time, and by region."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse, stats

from esi_jax.anatomy.brain import Brain
from esi_jax.anatomy.labels import averaging, name_at
from esi_jax.head.space import cortex_parcels
from esi_jax.localization.contrast import Pair
from esi_jax.support.errors import InputError, require

LEVEL = 0.05  # two-sided: of each t that joins a cluster, and of the clusters
PERMUTATIONS = 1024
COMMON_PARCELS = 1024  # of the template, on which people with their own cortex meet
Rows = list[dict[str, Any]]


class Cluster(NamedTuple):
    members: Bool[np.ndarray, "sources times"]
    p: float


class Group(NamedTuple):
    """Each person's difference on one brain, their t, and its clusters with the surest first."""

    differences: Float[np.ndarray, "people sources times"]
    t: Float[np.ndarray, "sources times"]
    clusters: list[Cluster]
    brain: Brain
    times: Float[np.ndarray, "times"]

    @property
    def significant(self) -> list[Cluster]:
        return [cluster for cluster in self.clusters if cluster.p <= LEVEL]

    def top(self, cluster: Cluster) -> tuple[int, int]:
        """Return the source and the sample of a cluster's largest t."""
        source, sample = np.unravel_index(np.abs(self.t * cluster.members).argmax(), self.t.shape)
        return int(source), int(sample)


def t_values(values: Float[np.ndarray, "people *shape"]) -> Float[np.ndarray, "*shape"]:
    """Return the one-sample t, which is 0 where all values are, as on the medial wall."""
    errors = values.std(0, ddof=1) / np.sqrt(len(values))
    return np.divide(values.mean(0), errors, out=np.zeros(errors.shape), where=errors > 0)


def cluster_test(pairs: Mapping[str, Pair], permutations: int = PERMUTATIONS) -> Group:
    """Return MNE's permutation test, which turns whole people's differences over."""
    (name, first), *others = pairs.items()
    for other, pair in others:
        require(
            pair.times.shape == first.times.shape
            and np.allclose(pair.times, first.times, rtol=0, atol=0.1 / first.sfreq),
            f"{other} has other times in the window than {name}; resample or crop them alike",
        )
    brain, differences = _on_one_brain(list(pairs.values()))
    edges, count = brain.space.edges, differences.shape[1]
    adjacency = sparse.coo_array((np.ones(len(edges)), edges.T), (count, count))
    _, members, p_values, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        differences.mT,
        stats.t.isf(LEVEL / 2, len(pairs) - 1),
        permutations,
        stat_fun=t_values,
        adjacency=(adjacency + adjacency.T).tocoo(),
        out_type="mask",
        rng=0,
        buffer_size=None,
        verbose="error",
    )
    t = t_values(differences)
    clusters = [Cluster(mask.T, float(p)) for mask, p in zip(members, p_values, strict=True)]
    clusters.sort(key=lambda cluster: (cluster.p, -abs(t[cluster.members].sum())))
    return Group(differences, t, clusters, brain, first.times)


def _on_one_brain(pairs: list[Pair]) -> tuple[Brain, Float[np.ndarray, "people sources times"]]:
    """Return the sources that all share, or else the template's, with the differences there."""
    brain = pairs[0].brain
    if all(np.array_equal(x.brain.space.positions, brain.space.positions) for x in pairs):
        return brain, np.array([pair.difference for pair in pairs])
    space = cortex_parcels(COMMON_PARCELS)
    vertices = np.flatnonzero(space.parcels >= 0)
    owners = space.parcels[vertices]
    shape = (COMMON_PARCELS, len(space.parcels))
    means = sparse.csr_array((1 / np.bincount(owners)[owners], (owners, vertices)), shape)
    return Brain(space), np.array([means @ x.brain.morph @ x.difference for x in pairs])


def cluster_rows(group: Group) -> Rows:
    """Return a row for each cluster, with its extent and the place of its largest t."""
    try:
        shares = group.brain.shares()
    except InputError:  # the people's notes say why there are no names
        shares = None
    rows = []
    for number, cluster in enumerate(group.clusters, 1):
        (source, sample), times = group.top(cluster), group.times[cluster.members.any(0)].round(6)
        position = group.brain.space.positions[source].round(1).tolist()
        row = {"cluster": number, "p": cluster.p, "sources": int(cluster.members.any(1).sum())}
        row |= {"start_s": times[0], "end_s": times[-1], "top_t": float(group.t[source, sample])}
        place = dict(zip(("x_mm", "y_mm", "z_mm"), position, strict=True))
        rows.append(row | name_at(shares, source) | place | {"frame": group.brain.frame})
    return rows


def region_rows(pairs: Mapping[str, Pair]) -> tuple[Rows, Rows]:
    """Return each person's means over the window by region, and the group's test of each region.

    Both are empty if the sources have no names. `p_corrected` is by Bonferroni, for all regions.
    """
    people: Rows = []
    for name, pair in pairs.items():
        try:
            labels, weights = averaging(pair.brain.shares(), pair.brain.normals)
        except InputError:
            return [], []
        for label, (a, b) in zip(labels, weights @ pair.estimates.mean(2).T, strict=True):
            values = {"first": a, "second": b, "difference": a - b, "unit": pair.unit}
            people.append({"recording": name, "label": label} | values)
    labels, regions = list(dict.fromkeys(row["label"] for row in people)), []
    for label in labels:
        own = np.array([row["difference"] for row in people if row["label"] == label])
        if len(own) > 1:
            t = float(t_values(own[:, None])[0])
            p = float(2 * stats.t.sf(abs(t), len(own) - 1))
            row = {"label": label, "people": len(own), "mean": own.mean(), "sem": stats.sem(own)}
            test = {"t": t, "p": p, "p_corrected": min(p * len(labels), 1.0)}
            regions.append(row | {"unit": people[0]["unit"]} | test)
    return people, sorted(regions, key=lambda row: row["p"])
