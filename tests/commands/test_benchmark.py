import dataclasses

import jax
import pytest

from esi_jax.commands.benchmark import measures, table
from esi_jax.commands.benchmark.measures import Measure
from esi_jax.models import CNN1D, BiLSTM, forms, layers

TINY = ["cnn1d", "model.filters=8", "simulator=tbf", "head.n_sources=100", "train.batch_size=2"]


@pytest.fixture(autouse=True)
def own_records(monkeypatch, tmp_path):
    monkeypatch.setattr(forms, "cache_root", lambda: tmp_path / "cache")
    monkeypatch.setattr(measures, "SECONDS", 0)


def convolves(network, head):
    sensors = jax.numpy.zeros((1, head.n_channels, 8))
    start = lambda: network.init_with_output(jax.random.key(0), sensors, head, False)  # noqa: E731
    return "conv_general_dilated" in str(jax.make_jaxpr(start)())


def test_auto_follows_the_measurement_of_its_own_network_and_device(
    cli, monkeypatch, capsys, small_head
):
    timed = {"dense": Measure(20, 0), "literal": Measure(10, 1e-6)}
    monkeypatch.setattr(measures, "forms", lambda *_: timed)
    assert not convolves(CNN1D(4), small_head)
    cli("benchmark", *TINY)
    assert (
        "| cnn1d, gradient | literal | 10.0 | 1e-06 | ok, now `auto` |" in capsys.readouterr().out
    )
    assert convolves(CNN1D(4), small_head)
    assert not convolves(CNN1D(4, form="dense"), small_head)
    assert not forms.is_literal(BiLSTM())
    monkeypatch.setattr(jax, "__version__", "another")
    assert not convolves(CNN1D(4), small_head)


@pytest.mark.parametrize(
    ("dense", "literal", "best"),
    [
        ((10, 0), (9.5, 0), "dense"),
        ((10, 0), (5, 0.5), "dense"),
        ((10, float("nan")), (50, 0), "literal"),
        ((10, 1), (5, 1), None),
    ],
)
def test_a_form_is_chosen_only_if_right_and_clearly_quicker(dense, literal, best):
    by_form = {"dense": Measure(*dense), "literal": Measure(*literal)}
    assert table.best_form(CNN1D(), by_form) == best


@pytest.mark.slow
def test_a_form_that_computes_wrongly_fails_the_command(cli, monkeypatch, capsys):
    cli("benchmark", *TINY)
    assert capsys.readouterr().out.count("| ok") == 2
    right = layers.convolve_valid
    monkeypatch.setattr(layers, "convolve_valid", lambda x, kernel: right(x, kernel[::-1]))
    with pytest.raises(SystemExit, match="differ from the CPU's results: cnn1d"):
        cli("benchmark", *TINY)


@pytest.mark.slow
def test_the_simulator_and_methods_are_checked(small_head, monkeypatch):
    monkeypatch.setattr(measures, "METHODS", ["sloreta"])
    on_cpu = measures._on_cpu
    doubled = lambda build: jax.tree.map(lambda x: 2 * x, on_cpu(build))  # noqa: E731
    monkeypatch.setattr(measures, "_on_cpu", doubled)
    found = {work: one.difference for work, one in measures.simulator_and_methods(small_head)}
    assert found == pytest.approx({"simulator": 0.5, "sloreta": 0.5})


def test_a_damaged_record_is_no_measurement(tmp_path):
    forms.remember_form(CNN1D(), "literal")
    next((tmp_path / "cache" / "forms").iterdir()).write_text("{")
    assert not forms.is_literal(dataclasses.replace(CNN1D(), filters=4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cednt", "cednet"),
        ("leadnet", "one form only"),
        ("lstm model.form=dense", "both forms"),
        ("head.n_sources=64", "name the models"),
        ("lstm model.unit=4", "units"),
    ],
)
def test_bad_arguments(cli, arguments, message):
    with pytest.raises(SystemExit, match=message):
        cli("benchmark", *arguments.split())
