"""Any Optax transformation as one that takes plain weights, and has a state that can be stored."""

import logging
from typing import Any

import jax
import optax

from esi_jax.support.trees import with_keys_as_data, with_keys_like

_HOLD_WEIGHTS = (optax.contrib.ScheduleFreeState, optax.contrib.SAMState)


def storable(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Return the same transformation, taking extra arguments, with plain arrays in its state.

    Under lookahead the weights that it steps are the fast ones, and its state keeps the slow ones.
    """
    inner = optax.with_extra_args_support(optimizer)

    def start(params: Any) -> Any:
        absl = logging.getLogger("absl")  # lookahead remarks on plain weights, which it accepts
        was_disabled, absl.disabled = absl.disabled, True
        try:
            state = inner.init(params)
        finally:
            absl.disabled = was_disabled
        return optax.LookaheadParams(state, params) if _find(state, optax.LookaheadState) else state

    def update(gradient: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        state = with_keys_like(state, jax.eval_shape(start, params))
        if _find(state, optax.contrib.SAMState):  # which takes no other
            extras = {name: x for name, x in extras.items() if name == "grad_fn"}
        if not isinstance(state, optax.LookaheadParams):
            updates, state = inner.update(gradient, state, params, **extras)
            return updates, with_keys_as_data(state)
        both = optax.LookaheadParams(params, state.slow)
        updates, own = inner.update(gradient, state.fast, both, **extras)
        state = optax.LookaheadParams(own, optax.apply_updates(state.slow, updates.slow))
        return updates.fast, with_keys_as_data(state)

    return optax.GradientTransformationExtraArgs(lambda x: with_keys_as_data(start(x)), update)


def stated_rate(state: Any) -> Any:
    """Return the learning rate that a state holds under `optax.inject_hyperparams`, or NaN."""
    found = optax.tree.get_all_with_path(
        state, "learning_rate", lambda _, x: isinstance(x, jax.Array) and not x.ndim
    )
    return found[0][1] if len(found) == 1 else jax.numpy.nan


def weights_to_use(state: Any, params: Any) -> Any:
    """Return the weights that the optimiser means to be used, from those that it steps."""
    if isinstance(state, optax.LookaheadParams):
        return state.slow
    for part in _find(state, _HOLD_WEIGHTS):
        params = _from_part(part, params)
    return params


def _from_part(state: Any, params: Any) -> Any:
    is_sam = isinstance(state, optax.contrib.SAMState)
    held = state.cache if is_sam else state.z
    if held is None:
        return params

    def use(other: Any, own: Any) -> Any:
        if isinstance(other, optax.MaskedNode):  # another transformation has these weights
            return own
        if is_sam:  # between its updates, the weights stand at the adversary's point
            return jax.numpy.where(state.steps_since_sync == 0, own, other)
        return optax.contrib.schedule_free_eval_params(state._replace(z=other), own)

    return jax.tree.map(use, held, params, is_leaf=lambda x: isinstance(x, optax.MaskedNode))


def _find(state: Any, kinds: Any) -> list[Any]:
    parts = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, kinds))
    return [part for part in parts if isinstance(part, kinds)]
