"""Real servers to read a library from, a relay that delays them, and a web server that misbehaves."""

import asyncio
import json
import socket
import threading
from contextlib import suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

import botocore.session

from . import needs
from .processes import fetch, wait_until

ACCESS_KEY, SECRET_KEY = "the-access-key", "the-secret-key-77"
PASSWORD, PASSWORD_IN_URL = "hush/hüsh@77", "hush%2Fh%C3%BCsh%4077"
NGINX_FORMS = {
    "json": "autoindex on; autoindex_format json;",
    "html": "autoindex on;",
    "rounded": "autoindex on; autoindex_exact_size off; autoindex_localtime on;",
    "dav": "dav_ext_methods PROPFIND OPTIONS;",
    "no-ranges": "autoindex on; max_ranges 0; etag off;",
    "locked": "autoindex on; auth_basic videos; auth_basic_user_file users;",
    "unlisted": "",
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


def _listens(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


class Nginx:
    """Serves `root` as /FORM/ for each of NGINX_FORMS."""

    def __init__(self, processes, folder, root):
        needs.program("nginx")
        module = "/usr/lib/nginx/modules/ngx_http_dav_ext_module.so"
        needs.require(Path(module).exists(), "needs libnginx-mod-http-dav-ext")
        self.port, self._log = free_port(), folder / "access.log"
        folder.mkdir()
        (folder / "users").write_text(f"me:{{PLAIN}}{PASSWORD}\n")
        places = "".join(f"location /{name}/ {{ alias {root}/; {it} }}" for name, it in NGINX_FORMS.items())
        paths = "".join(f"{it}_temp_path .;" for it in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (folder / "nginx.conf").write_text(
            f"load_module {module}; daemon off; master_process off; pid pid; events {{}}"
            f"http {{ {paths} log_format short '$request_method $request_uri'; access_log access.log short;"
            f"server {{ listen 127.0.0.1:{self.port}; {places} }} }}"
        )
        self.process = processes.spawn(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "error.log"])
        wait_until(lambda: _listens(self.port))

    def downloads(self):
        lines = self._log.read_text().splitlines()
        return sum(it.startswith("GET") and not it.endswith("/") for it in lines)


class Rclone:
    def __init__(self, processes, folder, root):
        needs.program("rclone")
        self.port, self._log = free_port(), folder / "log"
        folder.mkdir()
        options = ["--config", folder / "conf", "--dir-cache-time=0s", "-v", "--log-file", self._log]
        processes.spawn(["rclone", "serve", "webdav", root, f"--addr=127.0.0.1:{self.port}", *options])
        wait_until(lambda: _listens(self.port))

    def downloads(self):
        return self._log.read_text().count("GET from")


class Minio:
    """Has the bucket `films`."""

    def __init__(self, processes, folder):
        program, self.port = needs.tool("servers/bin/minio"), free_port()
        (folder / "data/films").mkdir(parents=True)
        self.endpoint = f"http://127.0.0.1:{self.port}"
        env = {"MINIO_ROOT_USER": ACCESS_KEY, "MINIO_ROOT_PASSWORD": SECRET_KEY, "HOME": str(folder)}
        env |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
        command = [program, "server", "--quiet", f"--address=127.0.0.1:{self.port}", folder / "data"]
        self.process = processes.spawn(command, env)
        keys = {"aws_access_key_id": ACCESS_KEY, "aws_secret_access_key": SECRET_KEY}
        self._client = botocore.session.get_session().create_client("s3", endpoint_url=self.endpoint, **keys)
        wait_until(self._is_up)

    def put(self, key, data):
        self._client.put_object(Bucket="films", Key=key, Body=data)

    def upload(self, root, prefix):
        for path in root.rglob("*"):
            if path.is_file():
                self.put(f"{prefix}/{path.relative_to(root)}", path.read_bytes())

    def _is_up(self):
        with suppress(OSError):
            return fetch(f"{self.endpoint}/minio/health/cluster") == b""


def aws_variables(port):
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
    }


class Relay:
    """Passes TCP on to a port, `delay_s` later each way, and nothing while it `is_silent`."""

    def __init__(self, to_port, delay_s=0):
        self.is_silent = False
        self.requests = []
        """The first bytes of each."""
        self._to_port, self._delay_s = to_port, delay_s
        self._sock = socket.create_server(("127.0.0.1", 0))
        self.port = self._sock.getsockname()[1]
        self._is_closed = False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()))
        self._thread.start()

    def close(self):
        self._is_closed = True
        self._thread.join()

    async def _run(self):
        server = await asyncio.start_server(self._join, sock=self._sock, limit=1 << 20)
        while not self._is_closed:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        server.close()

    async def _join(self, near_reader, near_writer):
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._to_port, limit=1 << 20)
            await asyncio.sleep(2 * self._delay_s)  # The handshake.
            await asyncio.gather(self._pass(near_reader, far_writer), self._pass(far_reader, near_writer))
        near_writer.close()

    async def _pass(self, reader, writer):
        loop, pieces = asyncio.get_running_loop(), asyncio.Queue()

        async def take():
            with suppress(OSError):
                while data := await reader.read(1 << 20):
                    if data.startswith(b"GET /"):
                        self.requests.append(data.partition(b"\r\n")[0].decode())
                    pieces.put_nowait((loop.time() + self._delay_s, data))
            pieces.put_nowait(None)

        taking = asyncio.create_task(take())
        try:
            while piece := await pieces.get():
                await asyncio.sleep(piece[0] - loop.time())
                while self.is_silent:  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
                writer.write(piece[1])
                await writer.drain()
        finally:
            taking.cancel()
            writer.close()


class Moody(ThreadingHTTPServer):
    """Serves `files` with a JSON listing, and heeds no precondition. `tamper` may change each `Answer`."""

    def __init__(self, files, tls=None):
        super().__init__(("127.0.0.1", 0), Answer)
        self.files, self.dates_s, self.asked = files, {}, []
        self.tamper = lambda answer: None
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}/"
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def replace(self, name, data):
        self.files[name], self.dates_s[name] = data, self.dates_s.get(name, 10**9) + 1

    def date_of(self, name):
        return formatdate(self.dates_s.get(name, 10**9), usegmt=True)

    def close(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        pass


class Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        server, self.name = self.server, unquote(self.path[1:])
        self.status, self.fields, self.body, self.sent_bytes = 200, {}, b"", None
        if self.command == "PROPFIND":
            self.rfile.read(int(self.headers["Content-Length"]))
            self.status = 405
        elif self.command == "HEAD":
            self.status = 200 if self.name in server.files else 404
        elif not self.name:
            rows = [
                {"name": name, "type": "file", "size": len(data), "mtime": server.date_of(name)}
                for name, data in server.files.items()
            ]
            self.fields, self.body = {"Content-Type": "application/json"}, json.dumps(rows).encode()
        elif self.name in server.files:
            self.fields["Last-Modified"] = server.date_of(self.name)
            self.first, self.last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            self.give_range(self.first, self.last)
        else:
            self.status = 404
        server.asked.append(self)
        server.tamper(self)
        self.send_response(self.status)
        for name, value in ({"Content-Length": len(self.body)} | self.fields).items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(self.body[: self.sent_bytes])

    do_PROPFIND = do_HEAD = do_GET

    def give_range(self, first, last):
        data = self.server.files[self.name]
        self.status, self.body = 206, data[first : last + 1]
        self.fields["Content-Range"] = f"bytes {first}-{first + len(self.body) - 1}/{len(data)}"

    def log_message(self, *_):
        pass
