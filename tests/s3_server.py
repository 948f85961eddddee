"""moto's S3 server on loopback, and an environment in which an S3 client can reach nothing else."""

import os
from contextlib import contextmanager

import httpx


def aws_settings(endpoint):
    # Without keys a client would ask the cloud's metadata address, so that is pointed here too.
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_METADATA_ENDPOINT": endpoint,
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_REGION": "us-east-1",
        "NO_PROXY": "127.0.0.1",
    }


def point_at(endpoint, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in aws_settings(endpoint).items():
        monkeypatch.setenv(name, value)


@contextmanager
def s3_server(bucket):
    """Yields the endpoint of a server that has this one bucket."""

    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        httpx.put(f"{endpoint}/{bucket}", trust_env=False, timeout=60).raise_for_status()
        yield endpoint
    finally:
        server.stop()
