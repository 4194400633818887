"""From a live label to its stored post, while a replay goes on and a long queue takes the default budget."""

import math
import time
from collections.abc import Iterator
from statistics import median

from bench.harness import LATENCY_MS, Bench, Row, distant_hosts, expect, replay_rate, under
from support.duck import Shell, eventually
from support.simnet import Json, Labeler, Network
from support.streams import cursors_asked

REPLAYED_PER_SECOND = 5000
SECONDS_BETWEEN_LABELS = 0.15
POLL_SECONDS = 0.02
GIVE_UP_SECONDS = 30
TEXT = "A synthetic live post"


def delays(db: Shell, labeler: Labeler, posts: list[Json]) -> list[float]:
    """Labels go out on a schedule, so that a stall delays many of them. A post that never arrives takes forever."""
    sent: dict[str, float] = {}
    seen: dict[str, float] = {}
    start = time.perf_counter()
    deadline = start + len(posts) * SECONDS_BETWEEN_LABELS + GIVE_UP_SECONDS
    while len(seen) < len(posts) and time.perf_counter() < deadline:
        due = 1 + int((time.perf_counter() - start) / SECONDS_BETWEEN_LABELS)
        for post in posts[len(sent) : due]:
            sent[post["uri"]] = time.perf_counter()
            labeler.label(post)
        for uri in db.column(f"SELECT uri FROM posts WHERE text = '{TEXT}'"):
            seen.setdefault(uri, time.perf_counter())
        time.sleep(POLL_SECONDS)
    return sorted(seen.get(uri, math.inf) - at for uri, at in sent.items())


def measure(bench: Bench) -> Iterator[Row]:
    queued, samples = bench.scaled(1_000_000), bench.scaled(300, least=10)
    # Long enough to outlast the last label by ten seconds.
    replayed = round(REPLAYED_PER_SECOND * (samples * SECONDS_BETWEEN_LABELS + 10))
    with Network() as net, bench.shell(net, bench.folder / "live.duckdb") as db:
        labeler = net.labeler()
        hosts = distant_hosts(net, labeler)
        labeler.bulk(queued, signature="junk", hosts=hosts, hidden_one_in=20)
        replay_rate(db, labeler, queued, "verify := false")
        expect("subjects queued", db.count("hydration WHERE state = 'pending'"), queued)

        # Each by a new author, so that a hidden post costs a DID lookup too.
        posts = [
            net.post(net.account(pds=hosts[n % len(hosts)]), TEXT, appview="shown" if n % 20 else "hidden")
            for n in range(samples)
        ]
        labeler.bulk(replayed, first=queued)
        labeler.set(replay_per_second=REPLAYED_PER_SECOND)
        net.clear_requests()
        db.start(labeler)
        eventually(lambda: db.count(f"labels WHERE seq > {queued}") and db.count("posts"))
        # A label from before the second connection would come at the end of the replay.
        eventually(lambda: None in cursors_asked(labeler))

        seconds = delays(db, labeler, posts)
        so_far = db.count(f"labels WHERE seq BETWEEN {queued + 1} AND {queued + replayed} AND sig_status = 'valid'")

    p99 = seconds[math.ceil(0.99 * samples) - 1]
    if p99 < 1:
        expect("the replay was still going on", 0 < so_far < replayed, True)
    work = f"Live label to stored post, p99 of {samples}, at {LATENCY_MS} ms latency, in a replay, {queued:,} queued"
    spread = f"median {1000 * median(seconds):,.0f} ms, worst {1000 * seconds[-1]:,.0f} ms"
    yield under(work, 1000 * p99, 500, " ms", spread)
