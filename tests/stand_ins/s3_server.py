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


class Front:
    """Makes the server a failing or a lesser one. `rule` gets a request's WSGI environment and may give a status."""

    def __init__(self):
        self.app, self.rule = None, None
        self.requests = []
        """Of each: its method, its path with any query, and the status that the rule gave."""

    def __call__(self, environ, start_response):
        status = (rule := self.rule) and rule(environ)
        self.requests.append((environ["REQUEST_METHOD"], environ["RAW_URI"], status))
        if not status:
            return self.app(environ, start_response)
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        code = {403: "AccessDenied", 404: "NoSuchKey", 501: "NotImplemented", 503: "SlowDown"}.get(status, "Invalid")
        start_response(f"{status} {code}", [("Content-Type", "application/xml")])
        return [f"<Error><Code>{code}</Code><Message>As the test asked.</Message></Error>".encode()]

    @contextmanager
    def ruled_by(self, rule):
        self.rule, self.requests = rule, []
        try:
            yield
        finally:
            self.rule = None


@contextmanager
def s3_server(bucket, front=None):
    """Yields the endpoint of a server that has this one bucket. `front` is a `Front` that sees each request first."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    if front:
        front.app, server._server.app = server._server.app, front
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        httpx.put(f"{endpoint}/{bucket}", trust_env=False, timeout=60).raise_for_status()
        yield endpoint
    finally:
        server.stop()
