"""Results, tables and cache entries survive kills and damage."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from esi_jax.runs import results
from esi_jax.support import cache
from esi_jax.support.outputs import read_csv, write_csv


class Killed(BaseException):
    pass


def write(folder, text, names):
    with results.replacing_result(folder, "test", {}) as new:
        for name in names:
            (new / name).write_text(text)


def test_a_result_is_the_old_or_the_new_wherever_its_replacement_stops(tmp_path, monkeypatch):
    seen = set()
    for stop in range(16):
        write(folder := tmp_path / str(stop), "old", "ab")
        (folder / "mine").write_text("notes")
        steps = iter(range(stop))

        def or_die(act, steps=steps):
            def step(*arguments, **options):
                if next(steps, None) is None:
                    raise Killed
                return act(*arguments, **options)

            return step

        with monkeypatch.context() as patch:
            for name in ("replace", "rename", "unlink"):
                patch.setattr(Path, name, or_die(getattr(Path, name)))
            try:  # noqa: SIM105
                write(folder, "new", "bc")
            except Killed:
                pass
        assert len({path.read_text() for path in folder.glob("[abc]")}) <= 1
        assert not results.damaged_files(folder, results.read_manifest(folder))
        seen.add(" ".join(path.name + path.read_text() for path in sorted(folder.glob("[abcm]*"))))
    assert seen == {"aold bold minenotes", "bnew cnew minenotes"}


def test_names_stay_text_through_two_tables(tmp_path):
    names = ["+06", "-06", "-5", "1e3", "007", "=1+1", "'=x", "'tis", "@a"]
    write_csv(first := tmp_path / "a.csv", [{"name": name} for name in names])
    write_csv(second := tmp_path / "b.csv", read_csv(first))
    assert [row["name"] for row in read_csv(second)] == names
    assert second.read_text().split()[1:4] == ["'+06", "'-06", "-5"]


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("ESI_JAX_CACHE", str(tmp_path))
    return tmp_path


def flip_a_bit(path, at=0.5):
    content = bytearray(path.read_bytes())
    content[int(at * len(content))] ^= 1
    path.write_bytes(content)


DAMAGES = [flip_a_bit, lambda p: flip_a_bit(p, 0.02), lambda p: p.write_bytes(b""), Path.unlink]


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_entry_is_made_again_once(root, damage):
    made, values = [], np.arange(500.0)

    def use():
        arrays = cache.cached_arrays("a", lambda: made.append(1) or {"x": values})
        folder = cache.cached_folder("b", lambda to: made.append(np.save(to / "x.npy", values)))
        np.testing.assert_array_equal([arrays["x"], np.load(folder / "x.npy")], [values] * 2)

    use()
    for file in root.rglob("*.np[yz]"):
        damage(file)
    use()
    use()
    assert len(made) == 4


def test_a_cache_that_cannot_be_written_is_read_and_done_without(root, monkeypatch):
    cache.cached_arrays("warm", lambda: {"x": 1})
    cache.cached_folder("warm", lambda to: (to / "x").write_text("1"))
    before = sorted(root.rglob("*"))

    def read_only(act):  # permissions do not bind root, who may be running this
        def guarded(path, *arguments, **options):
            if str(root) in str(path):
                raise PermissionError(path)
            return act(path, *arguments, **options)

        return guarded

    for module, name in [(os, "open"), (os, "mkdir"), (np, "savez")]:
        monkeypatch.setattr(module, name, read_only(getattr(module, name)))
    assert cache.cached_arrays("warm", None)["x"] == 1
    assert (cache.cached_folder("warm", None) / "x").read_text() == "1"
    assert cache.cached_arrays("cold", lambda: {"x": 2})["x"] == 2
    assert (cache.cached_folder("cold", lambda to: (to / "x").write_text("2")) / "x").exists()
    assert sorted(root.rglob("*")) == before


@pytest.mark.slow
def test_damaged_compiled_code_is_replaced_in_silence(root):
    code = "from esi_jax.commands.process import set_up_process as s; s(); import jax; "
    command = [sys.executable, "-c", code + "jax.jit(lambda x: x + 1)(1.0)"]
    subprocess.run(command, check=True)
    (entry,) = root.glob("*/compiled/*lambda*")
    entry.write_bytes(b"damaged")
    assert subprocess.run(command, check=True, capture_output=True).stderr == b""
    assert entry.stat().st_size > 100
