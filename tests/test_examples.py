"""Each script in examples/ runs, and finds what it sets out to show."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import esi_jax

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parent.parent / "examples"


def means(names, by="method", metric="rmse"):
    return names["scores"].groupby(by, sort=False)[metric].mean().tolist()


CHECKS = {
    "localize_recording": lambda n: (
        np.linalg.norm(np.subtract(n["peak"]["position_mm"], (-40, -25, 52))) < 12
    ),
    "train_and_compare": lambda n: means(n)[0] < min(means(n)[1:]),
    "own_network_and_loss": lambda n: means(n)[0] < means(n)[1],
    "own_simulator": lambda n: means(n, "level")[1] < means(n, "level")[0],
    "connectivity": lambda n: (
        {name.replace("precentral", "postcentral") for name in n["pair"]} - {"postcentral-lh"}
        in [{f"{name}-rh"} for name in ("pericalcarine", "lateraloccipital", "cuneus", "lingual")]
    ),
    "attention_over_sensors": lambda n: means(n)[0] < means(n)[1] - 0.2,
    "mean_and_spread": lambda n: means(n)[0] < 1 < means(n)[1] and np.less(*means(n, metric="nll")),
    "flow_matching": lambda n: means(n)[0] < 1 < means(n)[1],
    "ablation": lambda n: np.less(*means(n, metric="sensor_rmse")[::-1]),
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CHECKS[path.stem](runpy.run_path(str(path)))
    assert not list(tmp_path.iterdir())


def test_the_attention_network_finds_a_real_response_under_a_cap_that_it_never_met(real_data):
    run = runpy.run_path(str(FOLDER / "attention_over_sensors.py"))["trained"]
    result = esi_jax.analyze(real_data / "sep/EEG_avg.mat", method=run, window=[0.021, 0.029])
    assert np.linalg.norm(np.subtract(result.peaks[0]["position_mm"], (-40, -25, 52))) < 30
