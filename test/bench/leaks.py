"""Near copies across the splits of an export, on the SMS Spam Collection of Almeida and Gómez Hidalgo."""

from collections.abc import Iterator

from bench.harness import Bench, Row, under
from support import text_corpora
from support.simnet import Network

SEEDS = range(10)


def measure(bench: Bench) -> Iterator[Row]:
    if not text_corpora.FOLDER.exists():
        yield Row("Leaks in the SMS corpus", "skipped: ATPROTO_FIXTURES has no folder text")
        return
    with Network() as net, bench.shell(net, bench.folder / "sms.duckdb") as db:
        text_corpora.store(db, "sms_spam.csv")

        def leaking(*arguments: str) -> tuple[int, int, int]:
            """Over all seeds, the leaking test positives and all of them; and the largest cluster."""
            leaked = tested = largest = 0
            for seed in SEEDS:
                call = ", ".join(
                    ["'set'", "presumed_negatives := true", "overwrite := true", f"seed := {seed}", *arguments]
                )
                largest = db.value(f"SELECT max(largest_cluster) FROM skywatch_export({call})")
                more_leaked, more_tested = text_corpora.leaks(db, "set")
                leaked, tested = leaked + more_leaked, tested + more_tested
            return leaked, tested, largest

        (leaked, tested, largest), (before, of, _) = leaking(), leaking("links := 'author, text'")
        work = f"Test positives of the SMS corpus with a near copy in train, over {len(SEEDS)} seeds"
        yield under(
            work, 100 * leaked / tested, 3, "%", f"{leaked} of {tested}", f"{before} of {of} with exact copies only"
        )
        yield under("Its largest cluster", 100 * largest / db.count("posts"), 5, "%", f"{largest} rows")
