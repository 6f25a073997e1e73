import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esi_jax
from esi_jax import methods
from esi_jax.methods import applying
from esi_jax.runs import traces


@pytest.fixture
def scaled(tmp_path, monkeypatch):
    """Multiplies by a factor that it closes over, and lists the shapes that it was traced for."""
    monkeypatch.setenv("ESI_JAX_CACHE", str(tmp_path))

    def call(factor, values):
        def function(given):
            call.traced.append(given["x"].shape)
            return factor * given["x"]

        return traces.call_once(function, f"times {factor}", {"x": jnp.array(values)}).tolist()

    call.traced = []
    return call


def test_a_trace_serves_new_values_but_no_other_shape_setting_or_code(scaled, monkeypatch):
    assert scaled(2, [1.0, 2.0]) == [2, 4]
    assert scaled(2, [3.0, 4.0]) == [6, 8]
    assert scaled.traced == [(2,)]
    assert scaled(2, [1.0]) == [2]
    assert scaled(3, [1.0]) == [3]
    monkeypatch.setattr(traces, "source_hash", lambda: "a later release")
    assert scaled(3, [1.0]) == [3]
    assert scaled.traced == [(2,), (1,), (1,), (1,)]


def test_a_damaged_trace_is_made_again(scaled, tmp_path):
    scaled(2, [1.0])
    (file,) = tmp_path.glob("*/traced-*.npz")
    file.write_bytes(file.read_bytes()[:100])
    assert [scaled(2, [5.0]), scaled(2, [6.0])] == [[10], [12]]
    assert len(scaled.traced) == 2


def test_a_kept_trace_holds_its_products_precision(scaled, tmp_path):
    def product(x):
        with jax.default_matmul_precision("highest"):
            return x @ x

    assert traces.call_once(product, "square", np.float32([[2]])) == 4
    (file,) = tmp_path.glob("*/traced-*.npz")
    assert (
        "HIGHEST" in jax.export.deserialize(bytearray(np.load(file)["program"].data)).mlir_module()
    )


def test_leadnet_gives_the_same_from_its_kept_trace(tmp_path, monkeypatch):
    head = esi_jax.make_head(montage="biosemi32", n_sources=64).bare()
    solver = methods.open_method("leadnet").build(head)
    batch = 5 * np.float32(head.lead_field[None, :, 7:8] * np.hanning(8))
    monkeypatch.setenv("ESI_JAX_CACHE", str(tmp_path))
    methods.apply_once(solver, 0 * batch)
    fresh = applying._apply_unoptimised(solver, batch)
    monkeypatch.setattr(applying, "_apply", None)  # so tracing again would fail
    np.testing.assert_allclose(methods.apply_once(solver, batch).sources, fresh.sources, atol=1e-4)
