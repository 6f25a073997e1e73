"""Choose the solvers' options on validation samples, so that a comparison with them is fair."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from esi_jax.evaluation.contenders import Contender
from esi_jax.evaluation.scoring import score_methods
from esi_jax.head import Head
from esi_jax.methods import Method, open_method
from esi_jax.simulate import Stream

WEAKEST_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
MOST_PEAKS = 10
Options = dict[str, Any]


def tuned_options(
    grids: Mapping[str, Mapping[str, Sequence[Any]]],
    given: Mapping[str, Options],
    contender: Callable[[Method], Contender],
    simulators: Sequence[Any],
    head: Head,
    seed: int,
    samples: int,
) -> dict[str, Options]:
    """Return each solver's options, with the `given` ones unchanged.

    Of its grid, they have the lowest mean `emd` over the simulators' validation samples. The share
    from which its maxima count as peaks is then the one with the highest mean `f1`.
    """
    trials: dict[str, Contender] = {}
    settings: dict[str, list[tuple[str, Options]]] = {name: [] for name in grids}
    for name, grid in grids.items():
        grid = {key: values for key, values in grid.items() if key not in given.get(name, {})}
        for values in itertools.product(*grid.values()):
            options = dict(zip(grid, values, strict=True)) | given.get(name, {})
            built = contender(open_method(name, options))
            for share in WEAKEST_SHARES:
                rule = {"weakest_share": share, "most": MOST_PEAKS} | options.get("peaks", {})
                trials[label := str(len(trials))] = built.with_rule(**rule)
                settings[name].append((label, options | {"peaks": rule}))
    if not trials:
        return {}
    scored = [
        score_methods(trials, x, head, seed, samples, ["emd", "f1"], Stream.VALIDATION)
        for x in simulators
    ]

    def merit(setting: tuple[str, Options]) -> tuple[float, float]:
        emd, f1 = (
            np.nanmean(np.concatenate([x.scores[setting[0]][k] for x in scored]))
            for k in ("emd", "f1")
        )
        return float(emd), -float(f1)

    return {name: min(own, key=merit)[1] for name, own in settings.items()}
