import pytest

from snstream import GeodesicKMeans, SphericalKMeans, SphericalNormalMixture, VonMisesFisherMixture


@pytest.fixture(
    params=[SphericalNormalMixture, VonMisesFisherMixture, GeodesicKMeans, SphericalKMeans]
)
def estimator_class(request):
    return request.param
