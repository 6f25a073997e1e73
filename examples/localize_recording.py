"""Localise a recording, then a second one with the same inverse.

Put your own `mne.read_evokeds(...)`, or the name of a file, in place of `example_evoked()`.
"""

import esi_jax

evoked = esi_jax.example_evoked()
result = esi_jax.analyze(evoked, window=[0.08, 0.12])
peak = result.peaks[0]
print(f"{peak['position_mm']} mm at {peak['time_s']} s, with probability {peak['probability']}")
print(result.stc)

# For many recordings on the same sensors, build the head and the whitener once.
localizer = esi_jax.make_localizer(evoked, method="sloreta", window=[0.08, 0.12])
for seed in (1, 2):
    print(localizer.analyze(esi_jax.example_evoked(seed)).peaks[0]["position_mm"])
