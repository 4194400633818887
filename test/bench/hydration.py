"""Fetching the labeled posts from distant hosts, with a budget that does not run out."""

from collections.abc import Iterator

from bench.harness import LATENCY_MS, TIMEOUT, Bench, Row, at_least, distant_hosts, expect, replay_rate, timed
from support.duck import IDLE
from support.simnet import Network


def measure(bench: Bench) -> Iterator[Row]:
    count = bench.scaled(50_000)
    with_posts, without_posts = bench.folder / "posts.duckdb", bench.folder / "labels.duckdb"
    with Network() as net:
        labeler = net.labeler()
        labeler.bulk(count, hosts=distant_hosts(net, labeler), hidden_one_in=20)

        with bench.shell(net, with_posts, SKYWATCH_RATE_LIMIT="10000000/5m") as db:
            seconds, _ = timed(db.start, labeler, IDLE, seconds=TIMEOUT)
            requests = net.counts()
            expect("posts", db.count("labeled_posts WHERE content_matches"), count)
            expect("subjects done", db.count("hydration WHERE state = 'ok'"), count)

        with bench.shell(net, without_posts) as db:
            replay_rate(db, labeler, count)

    kinds = ", ".join(f"{times:,} {name.split('.')[-1]}" for name, times in sorted(requests.items()))
    total = sum(requests.values())
    work = "Posts per request to the AppView and PDSes, 1 in 20 hidden by the AppView"
    yield at_least(work, count / (total - requests["did"]), 8, "", kinds)
    yield at_least("The same with DID lookups, each hidden post by a new author", count / total, 8, "")
    work = f"Capture of {count:,} labels with their posts, at {LATENCY_MS} ms latency"
    yield at_least(work, count / seconds, 1000, " posts/s", f"{seconds:.1f} s")
    added = with_posts.stat().st_size - without_posts.stat().st_size
    yield Row("Disk for a synthetic post and its record, beyond its label", f"{added / count:,.0f} bytes a post")
