"""One basis for the states of all regimes.

Where the state may jump and each regime has its own view, each also settles in a basis of its own.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

from seamline.init.latent.em import Paths, States, System
from seamline.init.latent.pieces import Pieces

_RIDGE = 1e-3


def in_common_basis(system: System, pieces: Pieces, states: States, regimes: Paths) -> States:
    """Each regime's states under the affine map that best joins them to the others' at changes.

    That is the least mismatch for a given spread of all states: a generalised eigenproblem.
    """
    count, size = system.shape.regimes, system.state

    def placed(points: Float[np.ndarray, "row state"], regime: np.ndarray) -> np.ndarray:
        points = np.c_[points, np.ones(len(points))]
        return (np.eye(count)[regime][..., None] * points[:, None]).reshape(-1, count * (size + 1))

    run, row = np.nonzero((regimes != np.roll(regimes, 1, 1)) & ~pieces.fresh)
    # Where the state would have been a row earlier, had it come by its new regime's usual move.
    steps = system.steps[regimes[run, row]]
    moved = states.mean[run, row, :, None] - steps[..., size:] @ pieces.known[run, row, :, None]
    earlier = (np.linalg.pinv(steps[..., :size]) @ moved)[..., 0]
    gaps = placed(earlier, regimes[run, row])
    gaps -= placed(states.mean[run, row - 1], regimes[run, row - 1])
    spread = np.cov(placed(states.mean[pieces.inside], regimes[pieces.inside]).T)
    ridge = _RIDGE * np.eye(len(spread))
    maps = eigh(spread, gaps.T @ gaps / max(len(gaps), 1) + ridge)[1][:, -size:]
    maps = maps.reshape(count, size + 1, size)[regimes]
    linear, before = maps[..., :size, :], np.roll(maps[..., :size, :], 1, 1)
    return States(
        (states.mean[..., None] * linear).sum(2) + maps[..., size, :],
        linear.mT @ states.own @ linear,
        before.mT @ states.lagged @ linear,
    )
