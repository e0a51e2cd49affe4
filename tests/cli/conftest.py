import numpy as np
import pytest

from snstream import SphericalNormalMixture
from tests.cases import planted


@pytest.fixture
def truth(tmp_path, monkeypatch):
    """Work in a folder with rows.npy and its model, fitted.npz. Gives the rows' true labels."""
    monkeypatch.chdir(tmp_path)
    rows, labels, means = planted(300, 12, 3, noise=0.3)
    np.save("rows.npy", rows)
    SphericalNormalMixture(3, means_init=means).fit("rows.npy").save("fitted.npz")
    return labels
