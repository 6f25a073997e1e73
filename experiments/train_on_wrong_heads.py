"""Train the LeadNet that serves templates, and ship its weights.

    python experiments/train_on_wrong_heads.py

It inverts with the template what is simulated in other heads; `wrong_head_bank.py` makes those.
"""

import mne
import numpy as np
from wrong_head_bank import WrongHeads, bank

import esi_jax
from esi_jax.losses import PlaceLoss
from esi_jax.models.leadnet import DipoleLeadNet
from esi_jax.runs import shipped
from esi_jax.simulate import DampedSines, LeadFieldError, Noise, Patches
from esi_jax.support.specs import describe
from esi_jax.training.optimizers import Optimizer

# The sensors, the samples in a recording, and the brain's share of the noise that is whitened.
TASKS = [
    *[("64", 40, 0.5), ("19", 40, 0.3), ("256", 1, 0.0), ("MEG", 40, 0.5)],
    *[("128", 8, 0.9), ("64", 40, 0.0), ("19", 40, 0.9), ("64", 1, 0.5)],
    *[("256", 40, 0.6), ("MEG", 8, 0.0), ("64 volume", 40, 0.3), ("128", 40, 0.8)],
]
SETTINGS = {
    "simulator": WrongHeads(
        amplitude=(4, 10),
        space=Patches(count=(0, 3), area=(0, 12), taper=(0, 1.5)),
        waveform=DampedSines(frequency=(2, 20), centre=(0.02, 0.17), width=(0.03, 0.12)),
        noise=Noise(snr_db=(-12, 22), background=(0, 0.4), exponent=(0, 1.2)),
        lead_field_error=LeadFieldError(gain=(0, 0.04), geometry=(0, 0.15)),
        tilt=1.0,
        distortion=0.3,
    ),
    "loss": PlaceLoss(),
    "optimizer": Optimizer(learning_rate=4e-3, warm_up=0.03, cool_down=0.6, clip_norm=1.0),
    "steps": 2400,
    "batch_size": 16,
}

if __name__ == "__main__":
    mne.set_log_level("error")
    heads = [(bank(n, label, share), n_times) for n, (label, n_times, share) in enumerate(TASKS)]
    run = esi_jax.train(
        DipoleLeadNet(),
        head=heads[0][0],
        extra_heads=heads[1:],
        noise_level_error=0.25,
        validate_every=SETTINGS["steps"],
        **SETTINGS,
    )
    print(run.history["loss"].groupby(np.arange(len(run.history)) * 10 // len(run.history)).mean())
    shipped.store("leadnet_dipoles", run, describe({"model": run.network} | SETTINGS))
