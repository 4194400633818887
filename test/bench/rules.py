"""skywatch_watch runs 50 rules and 5 counters on synthetic events: a replay, large counters, and a slow AppView.

SKYWATCH_RELEASED names the extension file of the last release, to compare with.
"""

import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from bench.harness import TIMEOUT, Bench, Row, at_least, cpu_seconds, expect, number, peak_mb, under
from support import startup, synthetic_texts
from support.duck import Shell, eventually, quote
from support.firehose import Firehose
from support.paths import EXTENSION
from support.ruling import add_counter, add_rule, errors
from support.simnet import Network
from support.watching import START, start, status

RELEASED = os.environ.get("SKYWATCH_RELEASED")
EVENTS = 500_000
KEYS = 1_000_000
TRICKLE_KEYS = 3_000_000
TRICKLE_PER_SECOND = 300
TRICKLE_SECONDS = 60
APPVIEW_DELAY_MS = 10_000
SYLLABLES = ["ba", "ke", "li", "mo", "nu", "ra", "se", "ti", "vo", "zu", "an", "el", "ir", "on", "ul", "sha"]
# Words of the simulated network's posts, each in about one of 1,500.
WORDS = [first + second + "mo" for first in SYLLABLES for second in SYLLABLES]
SETS = {
    "words": [*WORDS[:4], *(f"absent{index}" for index in range(1000))],
    "hosts": [f"{word}.test" for word in WORDS],
    "tags": WORDS,
}
FOLLOWS = "collection = 'app.bsky.graph.follow'"
COUNTERS = {
    "posts": {"kind": "post"},
    "same_reply": {"kind": "post", "key": "did || text", "condition": "is_reply"},
    "mentioned": {"kind": "post", "count_distinct": "mentions"},
    "follows": {"kind": "record", "condition": f"{FOLLOWS} AND op = 'create'"},
    "unfollows": {"kind": "record", "condition": f"{FOLLOWS} AND op = 'delete'"},
}
RULES = [
    *(("post", f"contains(text, ' {word} ')") for word in WORDS[10:20]),
    *(("post", f"text ILIKE '%{word} the%'") for word in WORDS[20:25]),
    *(("post", rf"regexp_matches(text, '(?i)\b{word}\s+(art|news|game)\b')") for word in WORDS[25:33]),
    *(("post", f"is_reply AND list_contains(skywatch_tokens(text), '{word}')") for word in WORDS[33:36]),
    ("post", "list_has_any(skywatch_tokens(text), skywatch_set('words'))"),
    ("post", "skywatch_in_set('hosts', skywatch_host(links[1]))"),
    ("post", "list_has_any(tags, skywatch_set('tags'))"),
    ("post", "len(mentions) > 0 AND len(links) > 0 AND len(tags) > 0"),
    ("post", "facets[1].type = 'link' AND skywatch_host(facets[1].text) <> skywatch_host(facets[1].value)"),
    ("post", "list_contains(langs, 'ja') AND length(text) < 3"),
    ("post", "created_at > event_time + INTERVAL 1 DAY"),
    ("post", "(record ->> '$.embed.external.title') = 'news'"),
    ("post", "did IN (SELECT uri FROM active_labels WHERE val = 'spam')"),
    ("post", f"contains(text, ' {WORDS[40]} ') AND account.age < INTERVAL 7 DAY"),
    ("post", f"contains(text, ' {WORDS[41]} ') AND account.followers < 10"),
    ("post", "counters.posts.hour >= 4"),
    ("post", "is_reply AND counters.same_reply.day >= 20"),
    ("post", "counters.mentioned.hour >= 2"),
    ("record", f"{FOLLOWS} AND counters.follows.day >= 3 AND counters.unfollows.day >= 1"),
    ("record", "collection = 'app.bsky.feed.like' AND starts_with(record ->> '$.subject.uri', 'at://' || did)"),
    ("record", "collection = 'app.bsky.graph.block' AND op = 'delete'"),
    ("record", "list_has_any(skywatch_tokens(display_name), skywatch_set('words'))"),
    ("record", "length(rkey) > 13"),
    ("profile", "contains(description, 'news') AND contains(display_name, 'art')"),
    ("profile", r"regexp_matches(display_name, '^\p{So}+$')"),
    ("profile", "list_has_any(skywatch_tokens(description), skywatch_set('words'))"),
    ("identity", "regexp_matches(handle, '00[.]')"),
    ("account", "status = 'takendown'"),
]


@dataclass(frozen=True)
class Replay:
    rate: float
    actions: int
    summary: str


def measure(bench: Bench) -> Iterator[Row]:
    count, keys = bench.scaled(EVENTS, least=20_000), bench.scaled(KEYS)
    with Network() as net:
        firehose = Firehose(net)
        firehose.bulk(count)
        usual = replay(bench, net, firehose)
        work = f"{len(RULES)} rules and {len(COUNTERS)} counters on {count:,} events"
        yield at_least(work, usual.rate, 10_000, " events/s", usual.summary)
        if RELEASED:
            released = replay(bench, net, firehose, RELEASED)
            expect("the released build's actions", released.actions, usual.actions)
            yield compare("The same, against the released build", usual, released, 2)
        else:
            yield Row("The same, against the released build", "skipped: SKYWATCH_RELEASED names no file")
        yield compare(f"The same with {keys:,} counter keys", replay(bench, net, firehose, keys=keys), usual, 0.8)
        scored = replay(bench, net, firehose, has_model=True)
        yield compare("The same with the built-in classifier on every post", scored, usual, 0.7)

        net.fault(net.appview, "getProfiles", delay_ms=APPVIEW_DELAY_MS)
        slow = replay(bench, net, firehose)
        expect("the actions after the answers", slow.actions, usual.actions)
        yield compare(f"The same while the AppView takes {APPVIEW_DELAY_MS // 1000} s to answer", slow, usual, 0.7)
        net.clear_faults()

        firehose.set(replay_per_second=TRICKLE_PER_SECOND)
        keys = bench.scaled(TRICKLE_KEYS)
        work = f"CPU of a watch at {TRICKLE_PER_SECOND} events a second, with a counter of {keys:,} keys"
        baseline = f"{number(trickle(bench, net, firehose, RELEASED, keys))}% released" if RELEASED else ""
        yield under(work, trickle(bench, net, firehose, EXTENSION, keys), 15, "% of a core", baseline=baseline)


def compare(work: str, product: Replay, baseline: Replay, goal: float) -> Row:
    return at_least(work, product.rate / baseline.rate, goal, "×", product.summary, baseline.summary)


@contextmanager
def new_database(bench: Bench, net: Network, extension: object) -> Iterator[Shell]:
    with Shell(bench.version, bench.folder, net.settings(), "rules.duckdb", load=False) as db:
        db.sql(f"LOAD {quote(extension)}")
        for statement in startup.statements(bench.folder / "rules.duckdb", "rules"):
            # The released build has no such setting.
            if extension == EXTENSION or "skywatch_cache" not in statement:
                db.sql(statement)
        yield db
    for file in bench.folder.glob("rules.duckdb*"):
        shutil.rmtree(file) if file.is_dir() else file.unlink()


def replay(
    bench: Bench,
    net: Network,
    firehose: Firehose,
    extension: object = EXTENSION,
    keys: int = 0,
    has_model: bool = False,
) -> Replay:
    """Timed until the cursor is at the end, by when every rule that needs no lookup has run."""
    count = firehose.head()
    with new_database(bench, net, extension) as db:
        add_rules(bench, db)
        add_keys(db, keys)
        if has_model:
            synthetic_texts.store_table(db, synthetic_texts.corpus(1000, 4000))
            synthetic_texts.train(db, "query := 'FROM corpus'")
            add_rule(db, "model", "scores.spam > 0.97")
        cpu, began = cpu_seconds(db), time.perf_counter()
        start(db, firehose, START)
        while (status(db)["cursor"] or 0) < count:
            time.sleep(0.1)
            expect("in time", time.perf_counter() - began < TIMEOUT, True)
        rate, cpu = count / (time.perf_counter() - began), cpu_seconds(db) - cpu
        if extension == EXTENSION:
            eventually(lambda: db.count("rule_waiting_events") == 0, TIMEOUT)
        [summary] = db.sql("CALL skywatch_stop()", TIMEOUT)
        expect("events received, and the error", (summary["received"], summary["last_error"]), (count, None))
        expect("the rules' errors", errors(db), {})
        if has_model:
            expect("events that a rule missed", db.count("rule_stats WHERE missed > 0"), 0)
        [(actions, matching)] = db.rows("SELECT count(*), count(DISTINCT rule) FROM rule_actions")
        expect("a third of the rules match something", matching * 3 >= len(RULES), True)
        used = f"{number(cpu / count * 1e6)} µs of CPU an event, {number(peak_mb(db))} MB, {actions:,} actions"
    return Replay(rate, actions, f"{number(rate)} events/s, {used}")


def trickle(bench: Bench, net: Network, firehose: Firehose, extension: object, keys: int) -> float:
    """The percentage of a core, with one counter of every record and a rule that reads it."""
    with new_database(bench, net, extension) as db:
        add_counter(db, "posts", "record")
        add_rule(db, "busy", "counters.posts.hour >= 100 OR counters.posts.total >= 10000", "record")
        add_keys(db, keys)
        start(db, firehose, START)
        time.sleep(3)
        cpu, first, seconds = cpu_seconds(db), status(db)["cursor"], bench.scaled(TRICKLE_SECONDS, least=10)
        time.sleep(seconds)
        cpu, events = cpu_seconds(db) - cpu, status(db)["cursor"] - first
        expect("it keeps up", events > (seconds - 3) * TRICKLE_PER_SECOND * 0.8, True)
        expect("the rules' errors", errors(db), {})
    return cpu / seconds * 100


def add_keys(db: Shell, keys: int) -> None:
    """Gives the counter `posts` other authors, each with a count for this hour, for today and in total."""
    db.sql(f"""INSERT INTO rule_counts
        SELECT 'posts', [date_trunc('hour', at_utc), date_trunc('day', at_utc), NULL][slot % 3 + 1],
            (hash(slot)::HUGEINT - 9223372036854775808)::BIGINT, 1
        FROM range({3 * keys}) AS slots(slot), (SELECT make_timestamp(epoch_us(now())) AS at_utc)""")
    db.sql("CHECKPOINT")


def add_rules(bench: Bench, db: Shell) -> None:
    (bench.folder / "sets.json").write_text(json.dumps(SETS))
    db.sql("CALL skywatch_load_sets('sets.json')")
    for name, definition in COUNTERS.items():
        add_counter(db, name, **definition)
    for index, (kind, condition) in enumerate(RULES):
        add_rule(db, f"rule {index}", condition, kind)
