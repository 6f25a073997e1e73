"""What the template's best dipole leaves of a patch's field in the population of heads.

    python experiments/field_error.py

It prints that remainder's share of the field's amplitude, and the likeliest split of its power
between patterns like the sources' own and white ones.
"""

import mne
import numpy as np

import esi_jax
from esi_jax.head.layouts import TEN_TWENTY

HEADS = {
    "19 electrodes": {"montage": list(TEN_TWENTY)},
    "64 electrodes": {},
    "256 electrodes": {"montage": "GSN-HydroCel-256"},
    "MEG": {"name": "template_meg"},
}
SHARES = np.linspace(0, 0.98, 50)

if __name__ == "__main__":
    mne.set_log_level("error")
    simulator = esi_jax.make_simulator("erp", area=[1, 12])
    for label, options in HEADS.items():
        head = esi_jax.make_head(**options, skull_conductivity=0.012, true_heads=12, true_seed=100)
        fields = np.linalg.svd(esi_jax.draw(simulator, head, 300).clean, False)[0][..., 0]
        gain = np.asarray(head.dipole_fields, float)
        spans = np.linalg.qr(gain.T.reshape(-1, 3, len(gain)).mT)[0]
        best = spans[np.linalg.norm(fields @ spans, axis=2).argmax(0)]
        left = fields - np.einsum("nco,ndo,nd->nc", best, best, fields)
        sizes = np.linalg.norm(left, axis=1)
        power, patterns = np.linalg.eigh(gain @ gain.T)
        seen = (left / sizes[:, None] @ patterns)[:, 1:] ** 2
        shapes = np.outer(SHARES, power[1:] / power.mean()) + 1 - SHARES[:, None]
        misfits = np.log(seen @ (1 / shapes.T)).mean(0) + np.log(shapes).mean(1)
        median, high = np.quantile(sizes, [0.5, 0.9])
        smooth = SHARES[misfits.argmin()]
        print(f"{label}: median {median:.2f}, nine in ten under {high:.2f}, smooth {smooth:.2f}")
