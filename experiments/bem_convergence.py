"""How far the template's 642 vertices a layer move a dipole, against four times as many.

python experiments/bem_convergence.py
"""

import itertools

import numpy as np

from esi_jax.head import anatomy, bem, layouts
from esi_jax.head.anatomy import REAL_SKULL
from esi_jax.head.space import cortex_parcels

OFFSETS_MM = np.array(list(itertools.product(np.arange(-3, 3.1, 0.75), repeat=3)))

if __name__ == "__main__":
    electrodes = 1000 * np.array(list(layouts.cap_on_template("biosemi64").values()))
    space = cortex_parcels(100)
    coarse, fine = (bem.boundaries(list(anatomy.layers(n).values())) for n in (642, 2562))
    truth = (bem.eeg_gain(fine, REAL_SKULL, electrodes, space.positions) * space.normals).sum(2)
    truth = truth.T - truth.mean(0)[:, None]
    truth /= np.linalg.norm(truth, axis=1, keepdims=True)
    around = (space.positions[:, None] + OFFSETS_MM).reshape(-1, 3)
    gain = bem.eeg_gain(coarse, REAL_SKULL, electrodes, around)
    bases = np.linalg.qr((gain - gain.mean(0)).swapaxes(0, 1))[0]
    bases = bases.reshape(len(truth), len(OFFSETS_MM), -1, 3)
    fits = (np.einsum("socx,sc->sox", bases, truth) ** 2).sum(2)
    moved = np.linalg.norm(OFFSETS_MM[fits.argmax(1)], axis=1)
    misfit = 100 * np.sqrt(1 - fits[:, len(OFFSETS_MM) // 2])
    print(f"A fitted dipole moves {moved.mean():.1f} mm on average, and {moved.max():.1f} at most.")
    print(f"At its true place, {misfit.mean():.1f}% of its field is unexplained on average.")
