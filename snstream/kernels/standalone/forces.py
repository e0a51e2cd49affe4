"""UMAP's forces on points in the plane: links pull, and points that meet by chance push."""

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel

# UMAP's own defaults.
_PUSHES = 5
_LONGEST_STEP = 4.0


@kernel
def relax(
    source: np.ndarray,
    target: np.ndarray,
    chance: np.ndarray,
    n_rounds: int,
    mobility: np.ndarray,
    places: np.ndarray,
) -> None:
    """Move the (n, 2) places. A link acts in the share of the rounds that its `chance` gives.

    Each point's steps are scaled by its `mobility`, so one with 0 stays where it is.
    """
    state = np.uint64(1)
    for done in range(n_rounds):
        rate = 1 - done / n_rounds
        for link in range(source.size):
            if int((done + 1) * chance[link]) == int(done * chance[link]):
                continue
            own, other = places[source[link]], places[target[link]]
            x, y = own[0] - other[0], own[1] - other[1]
            pull = 2 / (1 + x * x + y * y)
            own_rate = rate * mobility[source[link]]
            _move(own, -pull * x, -pull * y, own_rate)
            _move(other, pull * x, pull * y, rate * mobility[target[link]])
            for _ in range(_PUSHES):
                # Knuth's linear congruential generator, whose high bits are the good ones.
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                other = places[((state >> np.uint64(32)) * np.uint64(len(places))) >> np.uint64(32)]
                x, y = own[0] - other[0], own[1] - other[1]
                push = 2 / ((0.001 + x * x + y * y) * (1 + x * x + y * y))
                _move(own, push * x, push * y, own_rate)


@inlined
def _move(place: np.ndarray, x: float, y: float, rate: float) -> None:
    place[0] += rate * min(max(x, -_LONGEST_STEP), _LONGEST_STEP)
    place[1] += rate * min(max(y, -_LONGEST_STEP), _LONGEST_STEP)
