"""A small S3 server on the loopback interface, which counts requests and can delay each."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import parse_qsl, unquote, urlsplit

# As in S3.
KEYS_PER_PAGE = 1000


class Bucket(ThreadingHTTPServer):
    """It keeps its objects in memory, and checks no signature."""

    request_queue_size = 64

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.objects: dict[str, bytes] = {}
        self.requests: list[str] = []
        self.delay_seconds = 0.0

    def listing(self, query: dict[str, str]) -> bytes:
        after = query.get("continuation-token", "")
        keys = sorted(
            key for key in list(self.objects) if key.startswith(query["prefix"]) and key > after
        )
        page = keys[:KEYS_PER_PAGE]
        parts = [
            f"<Contents><Key>{key}</Key><Size>{len(self.objects[key])}</Size>"
            "<LastModified>2020-01-01T00:00:00Z</LastModified></Contents>"
            for key in page
        ]
        if len(keys) > len(page):
            parts.append(f"<NextContinuationToken>{page[-1]}</NextContinuationToken>")
        return f"<ListBucketResult>{''.join(parts)}</ListBucketResult>".encode()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Bucket

    def log_message(self, format: str, *arguments: object) -> None:
        """The bucket has its own list of requests."""

    def begin(self) -> str:
        """Returns the key that the request is about."""
        self.server.requests.append(self.requestline)
        time.sleep(self.server.delay_seconds)
        return unquote(urlsplit(self.path).path).removeprefix("/bucket/")

    def answer(self, status: int, body: bytes = b"", content_range: str = "") -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", '"0"')
        self.send_header("Last-Modified", self.date_time_string())
        if content_range:
            self.send_header("Content-Range", content_range)
        self.end_headers()
        self.wfile.write(body)

    def do_PUT(self) -> None:
        self.server.objects[self.begin()] = self.rfile.read(int(self.headers["Content-Length"]))
        self.answer(200)

    def do_DELETE(self) -> None:
        self.server.objects.pop(self.begin(), None)
        self.answer(204)

    def do_GET(self) -> None:
        content = self.server.objects.get(self.begin())
        query = dict(parse_qsl(urlsplit(self.path).query))
        if "list-type" in query:
            self.answer(200, self.server.listing(query))
        elif content is None:
            self.answer(404)
        elif wanted := self.headers["Range"]:
            first, last = map(int, wanted.removeprefix("bytes=").split("-"))
            self.answer(206, content[first : last + 1], f"bytes {first}-{last}/{len(content)}")
        else:
            self.answer(200, content)


@contextlib.contextmanager
def served() -> Iterator[Bucket]:
    """Serves `s3://bucket` to the commands that are run meanwhile."""
    with Bucket() as bucket:
        threading.Thread(target=bucket.serve_forever, daemon=True).start()
        variables = {
            "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{bucket.server_port}",
            "AWS_ACCESS_KEY_ID": "bench",
            "AWS_SECRET_ACCESS_KEY": "bench",
        }
        with mock.patch.dict(os.environ, variables):
            yield bucket
        bucket.shutdown()
