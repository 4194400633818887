"""A replay from a real @skyware/labeler, against a client that only counts the messages."""

import asyncio
from collections.abc import Iterator

import aiohttp

from bench.harness import TIMEOUT, Bench, Row, expect, timed, under
from support.simnet import Network
from support.skyware import Skyware, labels_on_made_up_posts

IDLE_SECONDS = 1


async def read_plainly(url: str, count: int) -> None:
    """It has one deadline, since a timer for each message would make this client slower than a fast server."""
    async with (
        asyncio.timeout(TIMEOUT),
        aiohttp.ClientSession() as http,
        http.ws_connect(f"{url}/xrpc/com.atproto.label.subscribeLabels?cursor=0") as stream,
    ):
        for _ in range(count):
            await stream.receive_bytes()


def measure(bench: Bench) -> Iterator[Row]:
    count = bench.scaled(100_000)
    with Network() as net, Skyware(net, bench.folder / "labeler", labels_on_made_up_posts(count)) as labeler:
        # The labeler's first replay is its slowest, and neither side should be the one to get it.
        asyncio.run(read_plainly(labeler.url, count))
        plain, _ = timed(asyncio.run, read_plainly(labeler.url, count))

        with bench.shell(net, bench.folder / "product.duckdb") as db:
            # Unlike max_labels, until_idle leaves it to the product to find the end, on all its usual connections.
            arguments = ("hydrate := false", f"until_idle := INTERVAL {IDLE_SECONDS} SECONDS")
            seconds, _ = timed(db.start, labeler.handle, *arguments, seconds=TIMEOUT)
            expect("labels", db.rows("SELECT sig_status, count(*) FROM labels GROUP BY ALL"), [("valid", count)])

    product = seconds - IDLE_SECONDS
    work = f"Replay of {count:,} labels from @skyware/labeler, less the idle second"
    yield under(work, product / plain, 1.5, "×", f"{product:.1f} s", f"{plain:.1f} s, storing nothing")
