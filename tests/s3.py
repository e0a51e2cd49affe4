"""A stand-in for S3: a moto server on loopback."""

import logging
import os
import uuid

import pytest


@pytest.fixture(scope="session")
def s3():
    """Yield the URL of an empty bucket and the storage options that reach it."""
    s3fs = pytest.importorskip("s3fs")
    moto_server = pytest.importorskip("moto.server")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = moto_server.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    options = {"key": "dummy-key", "secret": "dummy-secret", "endpoint_url": endpoint}
    with pytest.MonkeyPatch.context() as patch:
        # A client that is given no options must not look beyond this server either.
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_ACCESS_KEY_ID", options["key"])
        patch.setenv("AWS_SECRET_ACCESS_KEY", options["secret"])
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        for variable in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(variable, os.devnull)
        for variable in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
            patch.delenv(variable, raising=False)
        bucket = f"bucket-{uuid.uuid4().hex[:8]}"  # The servers of one process share their state.
        s3fs.S3FileSystem(**options).mkdir(bucket)
        yield f"s3://{bucket}", options
    server.stop()
