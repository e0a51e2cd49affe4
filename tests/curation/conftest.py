import pytest

from snstream.curation import cells
from snstream.execution import shuffle


@pytest.fixture
def many_cells(monkeypatch):
    """Small rows take the way of large ones: 40 cells, and several buckets."""
    monkeypatch.setattr(cells, "ONE_CELL_UP_TO", 0)
    monkeypatch.setattr(cells, "_CELL_ROWS", 60)
    monkeypatch.setattr(shuffle, "FILE_BYTES", 200_000)
