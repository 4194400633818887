"""What looks like the public network from inside a namespace: DNS, HTTPS sites and a CONNECT proxy.

A site is either a server on the machine's loopback, or some pages. Names end in .refnet, which is no real
top-level domain, since handles under the reserved ones are never looked up.
"""

import asyncio
import socket
import ssl
import threading
import time
from contextlib import closing, suppress
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from support.authority import Authority
from support.name_server import NameServer
from support.namespace import Namespace

# These exist only on the namespace's loopback device. The first passes the address guard.
PUBLIC, PRIVATE = "11.0.0.1", "10.0.0.1"
PROXY = "http://127.0.0.1:3128"
END_OF_HEAD = b"\r\n\r\n"


class Visit(NamedTuple):
    """A TLS connection. `route` is "direct", "proxy" or "private"."""

    name: str
    route: str
    at: float


async def pour(reader, writer):
    with closing(writer), suppress(OSError):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()


async def join(reader, writer, port):
    inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", port)
    await asyncio.gather(pour(reader, inner_writer), pour(inner_reader, writer))


async def target_of_request(reader):
    return unquote((await reader.readuntil(END_OF_HEAD)).split()[1].decode())


class Internet:
    """`visits` lists the TLS connections, and `tunnels` the targets that the proxy was asked for."""

    def __init__(self, folder):
        folder.mkdir()
        self.namespace, self.authority, self.dns = Namespace(folder, [PUBLIC, PRIVATE]), Authority(folder), NameServer()
        self.ports, self.pages, self.visits, self.tunnels = {}, {}, [], []
        self.loop, self.listeners, self.connections = asyncio.new_event_loop(), [], set()
        self.loop.run_until_complete(self.listen())
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self.hang_up(), self.loop).result()
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()
        self.namespace.__exit__()

    def settings(self, plc):
        """Leaves handles and the address guard at their defaults, and every service on a name of this network."""
        nowhere = "https://unused.refnet"
        return {
            "SSL_CERT_FILE": self.authority.root,
            "PLC_ENDPOINT": plc,
            "PDS": nowhere,
            "SKYWATCH_RELAY": nowhere,
            "SKYWATCH_APPVIEW": "none",
            "HF_ENDPOINT": nowhere,
            "AWS_ENDPOINT_URL": nowhere,
            "AWS_ACCESS_KEY_ID": "synthetic-key-id",
            "AWS_SECRET_ACCESS_KEY": "synthetic-key",
        }

    def host(self, name, url, address=PUBLIC):
        """Puts the loopback server at `url` behind a name. Returns its new URL."""
        self.dns.add_address(name, address)
        self.ports[name] = urlsplit(url).port
        return f"https://{name}"

    def page(self, name, path, text, address=PUBLIC):
        self.dns.add_address(name, address)
        self.pages[name, path] = text.encode()

    def handle_by_dns(self, handle, did):
        self.dns.add_text(f"_atproto.{handle}", f"did={did}")

    def handle_by_https(self, handle, did, address=PUBLIC):
        self.page(handle, "/.well-known/atproto-did", did, address)

    def routes_to(self, name):
        return {visit.route for visit in self.visits if visit.name == name}

    async def listen(self):
        bound = self.namespace.bound
        queries = bound("127.0.0.1", 53, socket.SOCK_DGRAM)
        # A dropped query is asked again only after seconds.
        queries.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.listeners.append((await self.loop.create_datagram_endpoint(lambda: self.dns, sock=queries))[0])
        await self.accept(bound(PUBLIC, 443), self.serve_site, self.tls("direct"))
        await self.accept(bound(PRIVATE, 443), self.serve_site, self.tls("private"))
        await self.accept(bound("127.0.0.1", urlsplit(PROXY).port), self.serve_proxy)
        # Only the proxy connects here, so the route of a visit is known.
        behind_proxy = socket.create_server(("127.0.0.1", 0))
        self.port_behind_proxy = behind_proxy.getsockname()[1]
        await self.accept(behind_proxy, self.serve_site, self.tls("proxy"))

    async def accept(self, listener, serve, tls=None):
        async def connected(reader, writer):
            self.connections.add(task := asyncio.current_task())
            task.add_done_callback(self.connections.discard)
            with closing(writer), suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                await serve(reader, writer)

        self.listeners.append(await asyncio.start_server(connected, sock=listener, ssl=tls, backlog=4096))

    async def hang_up(self):
        for listener in self.listeners:
            listener.close()
        for connection in self.connections:
            connection.cancel()
        await asyncio.gather(*self.connections, return_exceptions=True)

    def tls(self, route):
        def greet(connection, name, _):
            self.visits.append(Visit(name, route, time.monotonic()))
            connection.site, connection.context = name, self.authority.context_for(name)

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.sni_callback = greet
        return context

    async def serve_site(self, reader, writer):
        name = writer.get_extra_info("ssl_object").site
        if name in self.ports:
            await join(reader, writer, self.ports[name])
            return
        while True:
            body = self.pages.get((name, await target_of_request(reader)))
            status, body = (b"404 Not Found", b"") if body is None else (b"200 OK", body)
            writer.write(b"HTTP/1.1 %b\r\ncontent-length: %d%b%b" % (status, len(body), END_OF_HEAD, body))

    async def serve_proxy(self, reader, writer):
        """Like a proxy inside a company, it reaches private sites too."""
        self.tunnels.append(await target_of_request(reader))
        writer.write(b"HTTP/1.1 200 OK" + END_OF_HEAD)
        await join(reader, writer, self.port_behind_proxy)
