"""An S3 server on loopback that counts its requests, and can answer late or as MinIO does."""

import io
import logging
import re
import threading
import time
import uuid
from contextlib import contextmanager

import boto3
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

SECRET = "not-for-any-log"


class Server:
    delay = 0.0
    names_conditions = True
    refusals = 0
    keeps = None

    def __init__(self):
        self._moto = DomainDispatcherApplication(create_backend_app)
        self._requests = []
        self.http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.http.server_port}"

    def _answer(self, environ, start_response):
        self._requests.append(f"{environ['REQUEST_METHOD']} {Request(environ).full_path}")
        time.sleep(self.delay)
        if self.keeps and "delete" in Request(environ).args:
            # As under an object lock: the request succeeds, and lists the keys that it refused.
            body = Request(environ).get_data()
            environ["wsgi.input"] = io.BytesIO(body.replace(self.keeps, b"_" * len(self.keeps)))
        response = Response.from_app(self._moto, environ)
        if response.status_code == 412:
            self.refusals += 1
            if not self.names_conditions:
                response.set_data(re.sub(rb"<Condition>.*</Condition>", b"", response.get_data()))
        return response(environ, start_response)

    @contextmanager
    def counting(self):
        self._requests = requests = []
        try:
            yield requests
        finally:
            self._requests = []

    def new_bucket(self):
        name = uuid.uuid4().hex
        self.client.create_bucket(Bucket=name)
        return f"s3://{name}"

    def upload(self, folder, url):
        bucket, _, prefix = url.removeprefix("s3://").partition("/")
        for file in filter(lambda path: path.is_file(), folder.rglob("*")):
            key = f"{prefix}/{file.relative_to(folder)}".lstrip("/")
            self.client.put_object(Bucket=bucket, Key=key, Body=file.read_bytes())

    def download(self, url, folder):
        bucket, _, prefix = url.removeprefix("s3://").partition("/")
        for key in self.contents(url):
            found = self.client.get_object(Bucket=bucket, Key=f"{prefix}/{key}")
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            (folder / key).write_bytes(found["Body"].read())
        return folder

    def contents(self, url):
        """The ETag of each object under a URL, by the rest of its name."""
        bucket, _, prefix = url.removeprefix("s3://").partition("/")
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=bucket, Prefix=f"{prefix}/"
        )
        found = (each for page in pages for each in page.get("Contents", ()))
        return {each["Key"].removeprefix(f"{prefix}/"): each["ETag"] for each in found}


@contextmanager
def s3_server():
    """Meanwhile, this process and its children find no S3 but this one."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "test")
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        server = Server()
        patch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        server.client = boto3.client("s3", endpoint_url=server.endpoint)
        threading.Thread(target=server.http.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.http.shutdown()
