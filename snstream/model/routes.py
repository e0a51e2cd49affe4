"""Routes: the means in groups, so that a row need meet only the groups that lie near it."""

from typing import NamedTuple

import numpy as np


class Routes(NamedTuple):
    group_of: np.ndarray
    """(K,): the group of each mean. A group's centre is the direction of its means' sum."""
    margin: float
    """A row probes each group whose centre is within this squared chord of being its nearest."""
    rough: bool = False
    """For a search alone: the rows lie so far from the means that int8 products can rank them."""
    directions: np.ndarray | None = None
    """(M, d), orthonormal. With them, rows meet centres and means only by their previews."""
    slack: float = 0.0
    """Of the means that a row meets so, those this far behind the best score are still measured."""
