import gc
from pathlib import Path

import pytest
from hypothesis import settings

from snstream import GeodesicKMeans, SphericalKMeans, SphericalNormalMixture, VonMisesFisherMixture
from tests.s3 import s3  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    gc.freeze()  # All is imported by now, and the collector would sweep it again and again.
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_but_first") and item.function in seen:
            item.add_marker(pytest.mark.slow)
        seen.add(item.function)


@pytest.fixture(scope="session")
def shared_data():
    if not DATA.is_dir():
        pytest.skip("the real data sets are not beside this checkout (../shared/data)")
    return DATA


@pytest.fixture(
    params=[SphericalNormalMixture, VonMisesFisherMixture, GeodesicKMeans, SphericalKMeans]
)
def estimator_class(request):
    return request.param


@pytest.fixture
def searching_in_files(monkeypatch):
    monkeypatch.setattr("snstream.search.stored.start.STORED_FROM", 2)
    monkeypatch.setattr("snstream.search.stored.steps._MEANS_PER_REGION", 100)
    monkeypatch.setattr("snstream.search.stored.sample._FILE_ROWS", 3000)
    monkeypatch.setattr("snstream.execution.shuffle.FILE_BYTES", 1_000_000)
