"""Jansen-Rit columns in a network, in mV and ms (Jansen and Rit 1995; Reynaud et al., §2.2.1.3).

It runs on the host, in float64: the network amplifies rounding, in which devices differ.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

RESTING_GAIN, SPIKING_GAIN = 3.25, 3.6  # A
INHIBITORY_GAIN = 22.0  # B
EXCITATORY_RATE, INHIBITORY_RATE = 0.1, 0.05  # a, b
MAX_RATE, THRESHOLD, SLOPE = 0.0025, 6.0, 0.56  # ν_max, v0, r
SYNAPSES = (135.0, 108.0, 33.75, 33.75)  # J × (1, 0.8, 0.25, 0.25)
MEAN_INPUT = 0.087
STEP_MS = 0.5
STEPS_PER_SAMPLE = 4
SFREQ = 1000 / (STEP_MS * STEPS_PER_SAMPLE)

# y0, y1 and y2 near the upper of a resting column's two equilibria, where it rings at 10 Hz.
ALPHA_STATE = (0.1, 20.2, 13.4)

State = Float[np.ndarray, "6 regions"]


def firing_rate(potential: Float[np.ndarray, "regions"]) -> Float[np.ndarray, "regions"]:
    return 2 * MAX_RATE * expit(SLOPE * (potential - THRESHOLD))


def derivative(
    state: State, gain: Float[np.ndarray, "regions"], drive: Float[np.ndarray, "regions"]
) -> State:
    """dy/dt of pyramidal (y0), excitatory (y1) and inhibitory (y2) potentials and their slopes."""
    y0, y1, y2, y3, y4, y5 = state
    a, b = EXCITATORY_RATE, INHIBITORY_RATE
    excitation = drive + SYNAPSES[1] * firing_rate(SYNAPSES[0] * y0)
    inhibition = SYNAPSES[3] * firing_rate(SYNAPSES[2] * y0)
    return np.stack(
        [
            y3,
            y4,
            y5,
            gain * a * firing_rate(y1 - y2) - 2 * a * y3 - a**2 * y0,
            gain * a * excitation - 2 * a * y4 - a**2 * y1,
            INHIBITORY_GAIN * b * inhibition - 2 * b * y5 - b**2 * y2,
        ]
    )


def integrate(
    seed: int,
    gain: Float[np.ndarray, "regions"],
    connectome: Float[np.ndarray, "regions regions"],
    noise: int | float,
    n_samples: int,
) -> Float[np.ndarray, "regions samples"]:
    """y1 − y2 at 500 Hz, by stochastic Heun steps of 0.5 ms.

    At this mean input a resting column is bistable, and only its upper state has an alpha
    rhythm. Resting columns start there, spiking ones at zero. Noise above about 0.005 knocks
    columns out of the rhythm.

    Args:
        gain: Each region's excitatory gain A.
        connectome: Row i weighs the firing rates that reach region i. They are refreshed once a
            sample, every 2 ms, which stands in for conduction delays.
        noise: The standard deviation of the additive noise on y4, for each √ms.
    """
    stream = np.random.RandomState(seed)  # which no release of NumPy changes
    state, output = np.zeros((6, len(gain))), np.empty((len(gain), n_samples))
    state[:3] = np.outer(ALPHA_STATE, gain < (RESTING_GAIN + SPIKING_GAIN) / 2)
    for sample in range(n_samples):
        drive = MEAN_INPUT + connectome @ firing_rate(state[1] - state[2])
        for kick in noise * STEP_MS**0.5 * stream.standard_normal((STEPS_PER_SAMPLE, len(gain))):
            slope = derivative(state, gain, drive)
            state[4] += kick
            state += STEP_MS * (slope + derivative(state + STEP_MS * slope, gain, drive)) / 2
        output[:, sample] = state[1] - state[2]
    return output
