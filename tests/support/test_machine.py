"""What the package reads of its machine."""

import warnings

import pytest

from esi_jax import EsiWarning
from esi_jax.support import accelerator, compiling, memory


@pytest.mark.parametrize(
    ("environment", "platforms", "has_gpu", "said"),
    [
        ({"SLURM_JOB_GPUS": "0"}, "", False, "Slurm .* pip install '.\\[cuda13"),
        ({"SLURM_GPUS_PER_NODE": "a100:2"}, "cpu", False, "Slurm .* unset JAX_PLATFORMS"),
        ({}, "", True, "This machine has a GPU"),
        ({}, "cpu", True, None),
        ({"CUDA_VISIBLE_DEVICES": ""}, "", True, None),
        ({"SLURM_GPUS_ON_NODE": "0"}, "", False, None),
    ],
)
def test_an_unused_gpu_gets_a_warning(environment, platforms, has_gpu, said, monkeypatch, tmp_path):
    monkeypatch.setattr(accelerator.os, "environ", environment)
    monkeypatch.setattr(accelerator, "_platforms", lambda: platforms)
    monkeypatch.setattr(accelerator, "_GPU_FILES", [tmp_path] * has_gpu)
    accelerator._warn.cache_clear()
    with pytest.warns(EsiWarning, match=said) if said else warnings.catch_warnings(action="error"):
        accelerator.require_device()


def test_only_options_that_the_compiler_has_are_asked_for():
    flags = {"xla_backend_optimization_level": 0, "xla_no_such_option": True}
    assert compiling._usable(flags) == {"xla_backend_optimization_level": 0}


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("5:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_a_containers_memory_counts_under_either_cgroup(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("12345\n")
    (tmp_path / "own").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert memory.room_bytes(None) == 12345
