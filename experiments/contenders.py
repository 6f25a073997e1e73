"""The two sides of each pair in `speed.py`. Imports are local, to keep the sides' memory apart."""

import functools
import time
import warnings
from typing import Any

import numpy as np
from timing import Call

REYNAUD = ["head.montage=colin27_1020", "head.n_sources=994", "simulator=sereega"]
# Each model's arguments for its paper's shapes, and those shapes: the batch, the channels, the
# samples in, the sources and the samples out.
MODELS = {
    "cednet_paper": ([], (32, 64, 40, 1024, 40)),
    "deep_meg": ([], (64, 102, 21, 531, 1)),
    "topo_cnn": (["head.montage=easycap-M1", "head.n_sources=10092"], (32, 74, 1, 10092, 1)),
    "cnn1d": (REYNAUD, (8, 90, 500, 994, 500)),
    "lstm": (REYNAUD, (8, 90, 500, 994, 500)),
    "deepsif": (REYNAUD, (8, 90, 500, 994, 500)),
}
SAMPLES, ITERATIONS = 100, 100


def _compiled(function: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    import jax

    start = time.perf_counter()
    compiled = jax.jit(function, **options).lower(*arguments).compile()
    return compiled, time.perf_counter() - start


def _trainer(model: str, form: str = "auto") -> tuple[Any, Any, Any]:
    from esi_jax.api.heads import head_of
    from esi_jax.api.simulators import prepared
    from esi_jax.commands import config
    from esi_jax.runs.estimator import Estimator
    from esi_jax.support.specs import instantiate
    from esi_jax.training.settings import Settings
    from esi_jax.training.step import Trainer

    settings = config.load("train", [f"model={model}", f"model.form={form}", *MODELS[model][0]])
    network, loss, optimizer, simulator = (
        instantiate(settings[key]) for key in ("model", "loss", "optimizer", "simulator")
    )
    train, head = Settings(**settings["train"]), head_of(settings, [])
    trainer = Trainer(Estimator(network, loss), optimizer.build(train.steps), train, 0)
    return trainer, head.bare(), prepared(simulator, head)


def our_update(model: str, form: str = "auto") -> tuple[Call, float]:
    """Forward, backward and the optimiser, on a batch that is already in memory."""
    import jax

    from esi_jax.support.compiling import jit_for_one_use

    trainer, head, simulator = _trainer(model, form)
    states = [jit_for_one_use(trainer.initial_state, static_argnums=1)(head, simulator.n_times)]
    batch = jit_for_one_use(trainer.batch, static_argnums=0)(simulator, states[0].step, head)
    assert (*batch.sensors.shape, *batch.sample.sources.shape[1:]) == MODELS[model][1]
    update, seconds = _compiled(trainer.learn, states[0], batch, donate_argnums=0)

    def call() -> None:
        states[0] = jax.block_until_ready(update(states[0], batch))[0]

    call()
    return call, seconds


def torch_update(model: str, compiled: bool) -> tuple[Call, float]:
    import torch
    import torch_baselines

    torch.set_flush_denormal(True)  # as XLA does
    batch, channels, times, sources, times_out = MODELS[model][1]
    shapes = (batch, channels, times), (batch, sources, times_out), (channels, sources)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    torch.set_float32_matmul_precision("high")  # as JAX's default is on a GPU
    network = torch_baselines.NETWORKS[model](channels, sources).to(device)
    tensors = [torch.randn(shape, device=device) for shape in shapes]
    call = torch_baselines.training_step(model, network, *tensors, compiled)
    start = time.perf_counter()
    call(), call()  # the optimiser's second step differs from its first
    return call, (time.perf_counter() - start) * compiled


def our_batch(model: str) -> tuple[Call, float]:
    """Simulating what one step of the model learns from."""
    import jax

    trainer, head, simulator = _trainer(model)
    batch, seconds = _compiled(lambda *given: trainer.batch(simulator, *given)[:2], 0, head)
    call = lambda: jax.block_until_ready(batch(0, head))  # noqa: E731
    call()
    return call, seconds


def _mne_problem() -> tuple[Any, Any, Any]:
    """A forward of 64 electrodes and 1,024 fixed sources, its noise, and a way to simulate."""
    import mne

    from esi_jax.head.space import cortex_parcels

    mne.set_log_level("error")
    space = cortex_parcels(1024)
    info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 200.0, "eeg")
    info.set_montage("biosemi64")
    info = mne.EvokedArray(np.zeros((64, 1)), info).set_eeg_reference(projection=True).info
    warnings.filterwarnings("ignore", r"\s*Convergence NOT")  # it is held to a fixed count
    points = {"rr": 0.8 * (space.positions - space.positions.mean(0)) / 1000, "nn": space.normals}
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.095)
    points["rr"] += sphere["r0"]
    forward = mne.make_forward_solution(
        info, None, mne.setup_volume_source_space(pos=points), sphere
    )
    forward = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)
    assert forward["sol"]["data"].shape == (64, 1024)
    noise, times = mne.make_ad_hoc_cov(info), np.arange(40) / 200

    def simulate(seed: int) -> Any:
        course = lambda t: 1e-8 * np.sin(60 * t)  # noqa: E731
        stc = mne.simulation.simulate_sparse_stc(
            forward["src"], 1, times, course, random_state=seed
        )
        return mne.simulation.simulate_evoked(forward, stc, info, noise, nave=1, random_state=seed)

    return forward, noise, simulate


def mne_batch() -> tuple[Call, float]:
    simulate = _mne_problem()[2]
    simulate(0)
    return lambda: [simulate(seed) for seed in range(MODELS["cednet_paper"][1][0])], 0.0


def _responses() -> tuple[Any, Any, list[Any]]:
    forward, noise, simulate = _mne_problem()
    return (
        forward,
        noise,
        [simulate(seed) for seed in range(SAMPLES)],
    )


def mne_champagne() -> tuple[Call, float]:
    from mne.inverse_sparse import gamma_map
    from threadpoolctl import threadpool_limits

    forward, noise, responses = _responses()
    options = {"loose": 0, "depth": None, "update_mode": 2, "maxit": ITERATIONS, "tol": 0}
    solve = functools.partial(gamma_map, forward=forward, noise_cov=noise, alpha=1.0, **options)
    threadpool_limits(1)  # quicker than two threads at this size
    solve(responses[0])
    return lambda: [solve(evoked) for evoked in responses], 0.0


def our_champagne() -> tuple[Call, float]:
    import jax
    from mne.cov import compute_whitener
    from threadpoolctl import threadpool_limits

    from esi_jax.head.forward import from_forward
    from esi_jax.head.model import WhitenedHead
    from esi_jax.methods import apply, open_method

    forward, noise, responses = _responses()
    whitener = compute_whitener(noise, responses[0].info, pca=True)[0]
    head = WhitenedHead(from_forward(forward).fixed(), whitener).to_device()
    sensors = np.float32([whitener @ evoked.data for evoked in responses])
    solver = open_method("champagne", {"iterations": ITERATIONS}).build(head)
    solve, seconds = _compiled(apply, solver, sensors)
    threadpool_limits(1)  # as `evaluate` does
    return lambda: jax.block_until_ready(solve(solver, sensors)), seconds


def _trials(count: int) -> tuple[Any, Any, Any]:
    """Of 0.7 s at 250 Hz, on 64 channels and 1,024 sources."""
    import mne

    forward, noise, simulate = _mne_problem()
    info = simulate(0).resample(250).info
    data = np.random.default_rng(0).normal(0, 1e-6, (count, 64, 176))
    return mne.EpochsArray(data, info, tmin=-0.2), forward, noise


def our_trials(count: int = 500) -> tuple[Call, float]:
    import esi_jax

    epochs, forward, noise = _trials(count)
    start = time.perf_counter()
    localizer = esi_jax.make_localizer(epochs, forward, noise, "dspm")
    next(localizer.localize_epochs(epochs))
    return lambda: sum(1 for _ in localizer.localize_epochs(epochs)), time.perf_counter() - start


def mne_trials() -> tuple[Call, float]:
    from mne.minimum_norm import apply_inverse_epochs, make_inverse_operator

    epochs, forward, noise = _trials(500)
    inverse = make_inverse_operator(epochs.info, forward, noise, fixed=True, depth=None)
    solve = functools.partial(apply_inverse_epochs, epochs, inverse, 1 / 9, return_generator=True)
    return lambda: sum(1 for _ in solve()), 0.0


def _person(rng: np.random.Generator) -> tuple[Any, list[float]]:
    """A response with its own digitised head and bad channels, and its own window."""
    import mne

    import esi_jax

    mne.set_log_level("error")
    evoked, sizes = esi_jax.example_evoked(), rng.uniform(0.92, 1.04, 3)
    known = mne.channels.make_standard_montage("colin27_1005").get_positions()
    electrodes = {name: sizes * known["ch_pos"][name] for name in evoked.ch_names}
    fiducials = (sizes * known[name] for name in ("nasion", "lpa", "rpa"))
    evoked.set_montage(mne.channels.make_dig_montage(electrodes, *fiducials))
    evoked.info["bads"] = rng.choice(evoked.ch_names, rng.integers(9), replace=False).tolist()
    return evoked, [0.08, rng.uniform(0.11, 0.2)]


def our_person() -> tuple[Call, float]:
    """Returns the first person's seconds, with the imports. Later ones may compile nothing."""
    start = time.perf_counter()
    import jax

    import esi_jax

    rng, events = np.random.default_rng(0), []

    def call() -> None:
        events.clear()
        evoked, window = _person(rng)
        assert esi_jax.analyze(evoked, window=window).head_error == "digitised"
        assert not [event for event in events if "compile" in event]

    call()
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    return call, time.perf_counter() - start


def mne_person() -> tuple[Call, float]:
    """A BEM solution on our meshes and one dipole, with the coregistration given."""
    import mne

    from esi_jax.head import anatomy

    rng = np.random.default_rng()

    def call() -> None:
        evoked, _ = _person(rng)
        size = rng.uniform(1, 1.02)
        meshes = {k: m._replace(points=size * m.points) for k, m in anatomy.layers().items()}
        conductor, noise = anatomy.conductor(0.012, meshes), mne.make_ad_hoc_cov(evoked.info)
        instant = evoked.set_eeg_reference(projection=True).crop(0.1, 0.1)
        mne.fit_dipole(instant, noise, conductor, anatomy.FSAVERAGE / "fsaverage-trans.fif")

    call()
    return call, 0.0
