"""Compare two conditions over a group, with MNE's cluster test.

In ten simulated people the visual cortex responds in both conditions. The effect that is planted is
a weak response of the left hand area, in one of them. Put your own averages in place of `average`.
"""

import mne
import numpy as np

import esi_jax
from esi_jax.head.template import cortex_head

HAND_MM, VISUAL_MM = np.array([-40, -25, 52]), np.array([15, -90, 10])
rng, times = np.random.default_rng(0), np.arange(-50, 50) / 250
head = cortex_head(n_sources=2048)  # another mesh than the one that localises
info = mne.create_info(list(head.channel_names), 250.0, "eeg")


def field_near(place):
    source = np.linalg.norm(head.space.positions - rng.normal(place, 3), axis=1).argmin()
    return head.gain[:, source, 0] / head.space.moments[source]


def average(field):
    signal = np.outer(field, np.exp(-(((times - 0.1) / 0.025) ** 2)))
    return mne.EvokedArray(signal + rng.normal(0, 5e-7, signal.shape), info, times[0])


differences = []
for _ in range(10):
    both = 20e-9 * field_near(VISUAL_MM)
    touched, control = average(both + 10e-9 * field_near(HAND_MM)), average(both)
    # One inverse for both conditions, so that they differ by their data alone. On people's own
    # heads, take `analyze(...).on_fsaverage()` and `mne.grade_to_tris(5)` from here on.
    localizer = esi_jax.make_localizer(control, method="sloreta", window=[0.08, 0.12])
    first, second = (abs(localizer.localize(evoked)).mean() for evoked in (touched, control))
    differences.append((first - second).data.T)

adjacency = mne.spatial_src_adjacency(localizer.src)
_, clusters, p_values, _ = mne.stats.spatio_temporal_cluster_1samp_test(
    np.array(differences), threshold=4.3, n_permutations=500, tail=1, adjacency=adjacency, rng=0
)
found = clusters[p_values.argmin()][1]
positions = 1000 * np.vstack([half["rr"][half["vertno"]] for half in localizer.src])
strongest = positions[found[np.mean(differences, 0)[0, found].argmax()]]
print(f"{len(found)} sources, p = {p_values.min():.3f}, strongest at {strongest.round()} mm")
