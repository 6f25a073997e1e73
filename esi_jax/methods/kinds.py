"""The record of each kind of method: a solver, a trained run, and a user's function."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from esi_jax.head import Head
from esi_jax.methods import references
from esi_jax.methods.applying import NeedsValues
from esi_jax.methods.filtering import Filtering
from esi_jax.methods.record import Method
from esi_jax.models import IntensityNet, LeadNet
from esi_jax.models.leadnet.network import SteadyLeadNet
from esi_jax.runs import shipped
from esi_jax.runs.run import Run
from esi_jax.solvers.common import SolverBuilder
from esi_jax.support.errors import require, require_count
from esi_jax.support.estimates import sources_of
from esi_jax.support.keywords import require_known

Options = Mapping[str, Any]
LEADNET = "LeadNet, a network trained on simulations that takes the lead field as an input"
CEDNET = "DST-CedNet (Huang et al. 2022), trained on simulations by its paper's recipe"


def of_solver(solver: SolverBuilder, options: Options) -> Method:
    name = solver.build.__name__
    require_known(options, _parameters(solver)[1:], name)
    is_adaptive = any(options.get(key, 0) is None for key in solver.recording_options)
    method = Method(
        name,
        solver,
        solver.citation,
        options,
        unit=solver.unit,
        recording_options=solver.recording_options,
        is_linear=solver.is_linear and not is_adaptive,
        gives_posterior=solver.gives_posterior,
        spatial_filters=solver.spatial_filters,
        residual=solver.residual,
        picks_orientation=solver.picks_orientation,
        allows_for_head_error=solver.gives_posterior,
    )
    if "dipoles" in solver.head_error_options:
        method = replace(method, for_dipoles=lambda own: own.with_defaults(dipoles=True))
    if "field_error" in solver.head_error_options:
        method = replace(method, for_field_error=lambda own, x: own.with_defaults(field_error=x))
    return method


def of_run(run: Run, options: Options, name: str | None = None) -> Method:
    require_known(options, ["dropout_draws", "draws", "seed"], "a trained network")
    kind, gives_posterior = type(run.network).__name__, run.network.output == "posterior"
    has_dipoles = run.network.searches_dipoles or (
        isinstance(run.network, LeadNet) and run.network.dipoles
    )
    is_plain = isinstance(run.network, LeadNet) and run.estimator.is_ours and not options
    has_draws = any(options.get(key) for key in ("dropout_draws", "draws"))
    is_filter = type(run.network) is IntensityNet and not has_draws
    return Method(
        name or str(run.folder or kind),
        functools.partial(_network, run),
        f"a {kind} network trained on simulations",
        options,
        gives_posterior=gives_posterior,
        run=run,
        allows_for_head_error=gives_posterior or has_dipoles,
        has_learnt_head_error=has_dipoles,
        reads_sensors=not (gives_posterior or is_filter),
        filtering=functools.partial(Filtering, run.network, run.variables) if is_filter else None,  # type: ignore[arg-type]
        for_dipoles=(lambda own: own) if has_dipoles else None,
        on_host=functools.partial(_leadnet_on_host, run) if is_plain else None,
    )


def of_function(function: Callable[..., Any], options: Options) -> Method:
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    require_known(options, _parameters(function)[1:], name)
    builder = functools.partial(_own_solver, function)
    return Method(name, builder, f"the authors' own function {name}", options, reads_sensors=True)


def _leadnet(options: Options, run: Run) -> Method:
    """It starts as the network of patches, and where the folds are not known turns to the other."""
    return replace(
        of_run(run, options, "leadnet"),
        citation=LEADNET,
        for_dipoles=lambda own: _leadnet(own.options, shipped.load("leadnet_v2")),
        for_field_error=_steady,
    )


def _steady(method: Method, field_error: float) -> Method:
    """On an exact head the network of patches keeps the draws that its released results rest on."""
    run = method.run
    if run is None or not isinstance(network := run.network, LeadNet):
        return method
    steady = SteadyLeadNet(network.patches, network.rounds, network.hidden, network.reads_courses)
    return _leadnet(method.options, replace(run, estimator=replace(run.estimator, network=steady)))


def _leadnet_v1(options: Options) -> Method:
    method = of_run(shipped.load("leadnet_v1"), options, "leadnet_v1")
    return replace(method, citation=f"{LEADNET} (first version)", allows_for_head_error=False)


def _weights(name: str, network: str, options: Options) -> Method:
    return replace(of_run(shipped.load(name), options, name), citation=f"{network} ({name})")


SHIPPED: dict[str, Callable[[Options], Method]] = {
    "leadnet": lambda options: _leadnet(options, shipped.load("leadnet_v1")),
    "leadnet_v1": _leadnet_v1,
    "leadnet_v2": functools.partial(_weights, "leadnet_v2", LEADNET),
    "leadnet_dipoles": functools.partial(_weights, "leadnet_dipoles", LEADNET),
    "cednet_paper_v1": functools.partial(_weights, "cednet_paper_v1", CEDNET),
    "oracle": references.oracle,
    "chance": references.chance,
}


def _parameters(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters)


def _own_solver(function: Callable[..., Any], head: Head, **options: Any) -> Partial:
    """From `(sensors, head)`, `(sensors)`, or `(head)` that returns the last, as solvers do."""
    parameters = inspect.signature(function).parameters
    needed = [n for n, p in parameters.items() if p.default is p.empty and n not in options]
    if needed == ["head"]:
        solve = function(head, **options)
    elif needed[:1] == ["head"]:
        solve = functools.partial(function, head, **options)
    else:
        solve = lambda sensors: function(sensors, *[head][: len(needed) - 1], **options)  # noqa: E731

    def checked(sensors: jax.Array) -> Any:
        is_traced = isinstance(sensors, jax.core.Tracer)
        try:
            result = solve(sensors if is_traced else np.array(sensors))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            if not is_traced:
                raise
            raise NeedsValues from error
        wanted = (head.lead_field.shape[1], sensors.shape[1])
        got = getattr(sources_of(result), "shape", type(result).__name__)
        require(got == wanted, f"the method must return {wanted} sources × times, not {got}")
        return result

    return Partial(checked)


def _leadnet_on_host(run: Run, head: Head) -> Callable[[np.ndarray], Any]:
    network = run.network
    assert isinstance(network, LeadNet)
    # As in JAX, a division by zero is no error: the inference replaces what it gives.
    quietly = np.errstate(all="ignore")
    weights, atoms = jax.device_get(run.params), quietly(network.prepare)(head)
    return quietly(functools.partial(network.posterior, weights, atoms))


def _network(
    run: Run, head: Head, dropout_draws: int = 0, seed: int = 0, draws: int = 0
) -> Partial:
    for name, count in (("dropout_draws", dropout_draws), ("draws", draws), ("seed", seed)):
        require_count(name, count, minimum=0)
    top_snr_db = run.clock.top_snr_db if run.clock else None
    return run.estimator.solver(run.variables, head, dropout_draws, seed, top_snr_db, draws)
