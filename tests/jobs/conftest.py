import uuid

import pytest


@pytest.fixture(scope="session")
def moto_endpoint():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(moto_endpoint):
    """The URL of an empty bucket, and the storage options that reach it."""
    s3fs = pytest.importorskip("s3fs")
    options = {"endpoint_url": moto_endpoint, "key": "made-up-key", "secret": "made-up-secret"}
    name = uuid.uuid4().hex
    s3fs.S3FileSystem(**options).mkdir(name)
    return f"s3://{name}", options
