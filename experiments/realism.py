"""Compare simulated samples with real averages: spectra, eigenvalues, and what dipoles explain.

    python experiments/realism.py DATA

The real ones are 0.1 to 0.3 s of the averages in DATA/words. It draws docs/figures/realism.png.
"""

import sys
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy.signal import periodogram, resample_poly

import esi_jax

FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "realism.png"
FREQUENCIES = slice(1, 9)  # 5 to 40 Hz; the real averages were low-pass filtered
EIGENVALUES = 15
Measures = dict[str, np.ndarray]


def explained(data: Float[np.ndarray, "channels times"], gain: np.ndarray) -> list[float]:
    """By one to six free dipoles, each added where it explains most."""
    columns, left, shares = gain.T.reshape(-1, 3, len(gain)).mT, data / np.linalg.norm(data), []
    for _ in range(6):
        spans, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        spans = spans * (sizes[:, None] > 1e-5)
        best = spans[((spans.mT @ left) ** 2).sum((1, 2)).argmax()]
        left, columns = left - best @ (best.T @ left), columns - best @ (best.T @ columns)
        shares.append(1 - (left**2).sum())
    return shares


def measures(samples: Float[np.ndarray, "samples channels times"], gain: np.ndarray) -> Measures:
    spectra = periodogram(samples, window="hann")[1].sum(1)[:, FREQUENCIES]
    eigenvalues = np.linalg.svd(samples, compute_uv=False)[:, :EIGENVALUES] ** 2
    shares = np.array([explained(sample, gain) for sample in samples])
    powers = {"spectrum": spectra, "eigenvalues": eigenvalues}
    decibels = {name: 10 * np.log10(x / x.sum(1, keepdims=True)) for name, x in powers.items()}
    return decibels | {"one dipole": shares[:, 0], "six dipoles": shares[:, 5]}


def compared(data: Path, true_heads: int = 24, samples: int = 200) -> dict[str, Measures]:
    averages = [x for path in sorted(data.glob("words/*-ave.fif")) for x in mne.read_evokeds(path)]
    options = {"montage": averages[0].ch_names, "n_sources": 256, "skull_conductivity": 0.012}
    plain, head = (esi_jax.make_head(**options, true_heads=n) for n in (0, true_heads))
    real = [resample_poly(x.apply_baseline().data, 4, 5, axis=1)[:, 60:100] for x in averages]
    drawn = {"realistic": head, "tbf": plain}
    sets = {"real": real} | {k: esi_jax.draw(k, x, samples).sensors for k, x in drawn.items()}
    gain = np.asarray(head.dipole_fields, float)
    referenced = {name: x - np.mean(x, 1, float, keepdims=True) for name, x in sets.items()}
    return {name: measures(np.asarray(x), gain) for name, x in referenced.items()}


def draw(table: dict[str, Measures]) -> Figure:
    figure = Figure(figsize=(11, 3), layout="constrained")
    grid = figure.subplots(1, 4)
    curves = {"spectrum": 5 * np.arange(20)[FREQUENCIES], "eigenvalues": 1 + np.arange(EIGENVALUES)}
    for place, (label, found) in enumerate(table.items()):
        colour = ("black", "tab:blue", "tab:orange")[place]
        for axes, (name, across) in zip(grid, curves.items(), strict=False):
            low, middle, high = np.quantile(found[name], [0.25, 0.5, 0.75], 0)
            axes.plot(across, middle, color=colour, label=label)
            axes.fill_between(across, low, high, color=colour, alpha=0.2, linewidth=0)
        for axes, name in zip(grid[2:], ("one dipole", "six dipoles"), strict=True):
            axes.boxplot(found[name], positions=[place], tick_labels=[label], widths=0.5)
            axes.set(title=name, ylabel="share explained", ylim=(0, 1.02))
    grid[0].set(title="spectrum", xlabel="frequency (Hz)", ylabel="share of the power (dB)")
    grid[1].set(title="eigenvalues", xlabel="rank", ylabel="share of the power (dB)")
    grid[0].legend(frameon=False)
    return figure


if __name__ == "__main__":
    mne.set_log_level("error")
    table = compared(Path(sys.argv[1]))
    draw(table).savefig(FIGURE, dpi=90)
    for label, found in table.items():
        print(label, {name: np.median(x, 0).round(2).tolist() for name, x in found.items()})
