"""Train the LeadNets that serve inexact heads, and ship their weights.

    python experiments/train_on_wrong_heads.py dipoles    # for templates
    python experiments/train_on_wrong_heads.py patches    # for an own MRI

Each inverts with one head what is simulated in others; `wrong_head_bank.py` makes those.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import mne
import numpy as np
from wrong_head_bank import Bank, WrongHeads, own_bank, template_bank

import esi_jax
from esi_jax.losses import PlaceLoss, PosteriorLoss
from esi_jax.models.leadnet import DipoleLeadNet, LeadNet
from esi_jax.runs import shipped
from esi_jax.simulate import DampedSines, LeadFieldError, Noise, Patches
from esi_jax.specs import describe
from esi_jax.training.optimizers import Optimizer


class Recipe(NamedTuple):
    """A task is its sensors, the samples in a recording, and the brain's share of its noise."""

    model: LeadNet
    bank: Callable[[int, str, float], Bank]
    tasks: list[tuple[str, int, float]]
    simulator: WrongHeads
    train: dict[str, Any]


SHARED: dict[str, Any] = {
    "amplitude": (4, 10),
    "waveform": DampedSines(frequency=(2, 20), centre=(0.02, 0.17), width=(0.03, 0.12)),
    "noise": Noise(snr_db=(-12, 22), background=(0, 0.4), exponent=(0, 1.2)),
}
RECIPES = {
    "dipoles": Recipe(
        DipoleLeadNet(),
        template_bank,
        [
            *[("64", 40, 0.5), ("19", 40, 0.3), ("256", 1, 0.0), ("MEG", 40, 0.5)],
            *[("128", 8, 0.9), ("64", 40, 0.0), ("19", 40, 0.9), ("64", 1, 0.5)],
            *[("256", 40, 0.6), ("MEG", 8, 0.0), ("64 volume", 40, 0.3), ("128", 40, 0.8)],
        ],
        WrongHeads(
            space=Patches(count=(0, 3), area=(0, 12), taper=(0, 1.5)),
            lead_field_error=LeadFieldError(gain=(0, 0.04), geometry=(0, 0.15)),
            tilt=1.0,
            distortion=0.3,
            **SHARED,
        ),
        {
            "loss": PlaceLoss(),
            "optimizer": Optimizer(learning_rate=4e-3, warm_up=0.03, cool_down=0.6, clip_norm=1.0),
            "steps": 2400,
            "batch_size": 16,
        },
    ),
    "patches": Recipe(
        LeadNet(),
        own_bank,
        [
            *[("64", 40, 0.5), ("19", 40, 0.5), ("MEG", 40, 0.5), ("128", 8, 0.3)],
            *[("256", 40, 0.8), ("64", 8, 0.0)],
        ],
        WrongHeads(
            space=Patches(count=(0, 3), area=(0, 15), taper=(0, 1.5)),
            lead_field_error=LeadFieldError(gain=(0, 0.03), geometry=(0, 0.25)),
            **SHARED,
        ),
        {
            "loss": PosteriorLoss(centre_weight=0.3),
            "optimizer": Optimizer(learning_rate=2e-3, warm_up=0.03, cool_down=0.6, clip_norm=1.0),
            "steps": 720,
            "batch_size": 8,
            "init_from": "leadnet_v1",
        },
    ),
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=RECIPES)
    name = parser.parse_args().network
    mne.set_log_level("error")
    model, bank, tasks, simulator, settings = RECIPES[name]
    heads = [(bank(n, label, share), n_times) for n, (label, n_times, share) in enumerate(tasks)]
    run = esi_jax.train(
        model,
        head=heads[0][0],
        extra_heads=heads[1:],
        simulator=simulator,
        noise_level_error=0.25,
        channel_dropout=0.0,
        validate_every=settings["steps"],
        **settings,
    )
    print(run.history["loss"].groupby(np.arange(len(run.history)) * 10 // len(run.history)).mean())
    shipped.store(
        f"leadnet_{name}", run, describe({"model": model, "simulator": simulator} | settings)
    )
