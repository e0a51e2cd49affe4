"""The four models. They differ in the function of the angle that they sum, and in nothing else."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Family:
    """A component's density is proportional to exp(-concentration * loss / 2)."""

    name: str
    geodesic: bool
    """The loss is the squared angle. Otherwise it is the squared chord, 2 - 2 cos."""
    mixture: bool
    """Weights and concentrations take part in assignment. Otherwise the nearest mean wins."""

    def loss(self, angle: np.ndarray) -> np.ndarray:
        return np.square(angle if self.geodesic else 2 * np.sin(angle / 2))

    def angle(self, loss: np.ndarray) -> np.ndarray:
        """The inverse of `loss`."""
        root = np.sqrt(np.maximum(loss, 0))
        return np.minimum(root, np.pi) if self.geodesic else 2 * np.arcsin(np.minimum(root / 2, 1))


SPHERICAL_NORMAL = Family("spherical-normal", geodesic=True, mixture=True)
VON_MISES_FISHER = Family("von-mises-fisher", geodesic=False, mixture=True)
GEODESIC_KMEANS = Family("geodesic-kmeans", geodesic=True, mixture=False)
SPHERICAL_KMEANS = Family("spherical-kmeans", geodesic=False, mixture=False)

FAMILIES = {
    family.name: family
    for family in (SPHERICAL_NORMAL, VON_MISES_FISHER, GEODESIC_KMEANS, SPHERICAL_KMEANS)
}
