"""How often a contrast finds a cluster where there is no difference.

python -m experiments.contrast_null
"""

import numpy as np

from esi_jax.localization.group_test import cluster_test
from tests.commands.test_contrast import pair, person

PEOPLE, GROUPS, SIZE = 200, 400, 8

if __name__ == "__main__":
    for method in ("leadnet", "dspm"):
        rng = np.random.default_rng(1)
        people = {str(n): pair(person(rng), method) for n in range(PEOPLE)}
        groups = (rng.choice(list(people), SIZE, replace=False) for _ in range(GROUPS))
        found = [bool(cluster_test({x: people[x] for x in group}).significant) for group in groups]
        print(f"{method}: {np.mean(found):.1%} of {GROUPS} groups")
