import os
import sys
from importlib.metadata import version
from pathlib import Path

# Before the package loads. The tests keep their own cache, and never reach W&B's servers.
CACHE = Path(__file__).parent.parent / ".pytest_cache" / "esi-jax"
os.environ.update(ESI_JAX_CACHE=str(CACHE), WANDB_MODE="offline", OPENBLAS_NUM_THREADS="1")
# Compiling is nearly all of the tests' time, and this makes it five times quicker.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

import jax  # noqa: E402
import mne  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from esi_jax.commands.process import spare_the_allocators  # noqa: E402
from esi_jax.head import anatomy  # noqa: E402
from tests.helpers import on_device, template  # noqa: E402

jax.config.update("jax_compilation_cache_dir", str(CACHE / "v2" / "compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
mne.set_log_level("error")
spare_the_allocators()


def pytest_collection_modifyitems(items):
    """The long files first, so that the workers finish together."""
    long = (
        "test_slurm",
        "test_studies",
        "test_clusters",
        "test_training",
        "test_configs",
        "test_real_data",
    )
    long += ("test_examples", "test_docs", "test_cli", "test_releases", "test_options")
    items.sort(key=lambda item: item.path.stem not in long)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("ESI_JAX_TEST_DATA")
    if not folder:
        pytest.skip("ESI_JAX_TEST_DATA does not name the folder of real recordings")
    return Path(folder)


@pytest.fixture(scope="session")
def head():
    """64 electrodes and 1,024 parcels."""
    return on_device(template())


@pytest.fixture(scope="session")
def small_head():
    return on_device(template(n_sources=100).pick(range(0, 64, 3)))


@pytest.fixture(scope="session")
def info():
    """32 electrodes and a third of a Neuromag helmet."""
    helmet = mne.channels.read_meg_canonical_info("neuromag")
    helmet = mne.pick_info(helmet, [row for row in range(306) if row // 3 % 3 == 0])
    names = mne.channels.make_standard_montage("biosemi32").ch_names
    info = mne.create_info(
        helmet.ch_names + names, 250.0, helmet.get_channel_types() + 32 * ["eeg"]
    )
    info.set_montage("fsaverage_1005")
    for own, vendor in zip(info["chs"], helmet["chs"], strict=False):
        own.update(loc=vendor["loc"], coil_type=vendor["coil_type"])
    info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", mne.transforms.translation(0, 0, 0.046)
    )
    return info


@pytest.fixture(scope="session")
def subject(tmp_path_factory):
    """The template's surfaces, written out as a FreeSurfer subject."""
    folder = tmp_path_factory.mktemp("subjects") / "someone"
    (folder / "surf").mkdir(parents=True)
    (folder / "bem").mkdir()
    half = anatomy.HEMISPHERE_VERTICES
    for name, surface in (
        ("white", "white_matter"),
        ("sphere", "sphere"),
        ("sphere.reg", "sphere"),
    ):
        points, triangles = anatomy.cortex(surface)
        mne.write_surface(
            folder / "surf" / f"lh.{name}", points[:half], triangles[: len(triangles) // 2]
        )
        mne.write_surface(
            folder / "surf" / f"rh.{name}", points[half:], triangles[len(triangles) // 2 :] - half
        )
    for name, mesh in anatomy.layers().items():
        mne.write_surface(folder / "bem" / f"{name}.surf", *mesh)
    return folder


@pytest.fixture(scope="session")
def forwards(info, subject):
    """MNE's own free-orientation forwards in a sphere, by kind of source space."""
    sphere = mne.make_sphere_model((0, 0.012, 0.048), 0.105)
    trans = anatomy.FSAVERAGE / "fsaverage-trans.fif"
    surface = mne.setup_source_space(
        subject.name, "ico2", subjects_dir=subject.parent, add_dist=False
    )
    volume = mne.setup_volume_source_space(pos=20.0, sphere=(0, -0.018, 0.012, 0.075))
    deep = mne.setup_volume_source_space(pos=15.0, sphere=(0, -0.018, 0.005, 0.03))
    deep[0]["subject_his_id"] = subject.name
    spaces = {"surface": surface, "volume": volume, "mixed": surface + deep}
    return {
        kind: mne.make_forward_solution(info, trans, src, sphere) for kind, src in spaces.items()
    }


@pytest.fixture(scope="session")
def fixed_forward(forwards):
    return mne.convert_forward_solution(forwards["surface"], force_fixed=True, use_cps=False)


@pytest.fixture(scope="session")
def noise_cov(info):
    """Correlated within and between the sensor types."""
    mixing = np.eye(len(info.ch_names)) + 0.05 * np.random.default_rng(1).normal(
        size=(len(info.ch_names),) * 2
    )
    mixing *= np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None]
    return mne.Covariance(mixing @ mixing.T, info.ch_names, [], [], 1000)


@pytest.fixture(scope="session")
def true_source(fixed_forward):
    """A shallow source that both EEG and MEG see."""
    return int(np.linalg.norm(fixed_forward["sol"]["data"][:102], axis=0).argmax())


@pytest.fixture
def evoked(info, fixed_forward, noise_cov, true_source):
    """One dipole of 20 nA·m that peaks at 0.1 s, after 0.4 s of baseline."""
    times = np.arange(-100, 60) / 250
    course = 20e-9 * np.exp(-(((times - 0.1) / 0.03) ** 2))
    noise = np.linalg.cholesky(noise_cov.data) @ np.random.default_rng(0).normal(
        size=(len(info.ch_names), len(times))
    )
    return mne.EvokedArray(
        np.outer(fixed_forward["sol"]["data"][:, true_source], course) + noise, info, times[0]
    )


@pytest.fixture
def cli(monkeypatch, tmp_path):
    """Run `esi-jax` in this process, from an empty folder."""
    from esi_jax.commands.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["esi-jax", *map(str, arguments)])
        main()

    return run
