"""The built-in classifier against scikit-learn on the same splits, and its memory on a million examples.

The corpora are the SMS Spam Collection of Almeida and Gómez Hidalgo, and the YouTube Spam Collection of Alberto,
Lochter and Almeida.
"""

from collections.abc import Iterator
from statistics import mean

from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score
from sklearn.pipeline import Pipeline, make_pipeline, make_union

from bench import export
from bench.harness import TIMEOUT, Bench, Row, at_least, cpu_timed, expect, number, peak_mb, timed, under
from support import text_corpora
from support.duck import Shell
from support.simnet import Network

SEEDS = range(10)
SCORED = 50_000


def yardstick() -> Pipeline:
    words = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True)
    characters = TfidfVectorizer(analyzer="char_wb", ngram_range=(2, 5), min_df=2, sublinear_tf=True)
    regression = LogisticRegression(C=10, class_weight="balanced", solver="liblinear")
    return make_pipeline(make_union(words, characters), regression)


def split_of(db: Shell, split: str) -> tuple[list[str], list[bool]]:
    rows = db.rows(f"""SELECT text, positive FROM posts
        JOIN (SELECT DISTINCT example_key, positive FROM model_examples WHERE split = '{split}')
        ON example_key = (md5_number_lower(text) >> 1)::BIGINT""")
    return [text for text, _ in rows], [positive for _, positive in rows]


def compare(bench: Bench, net: Network, name: str) -> Iterator[Row]:
    ours, theirs = [], []
    with bench.shell(net, bench.folder / f"{name}.duckdb") as db:
        text_corpora.store(db, f"{name}_spam.csv")
        for seed in SEEDS:
            seconds, [row] = timed(db.sql, f"FROM skywatch_train('spam', label := 'spam', seed := {seed})")
            ours.append((row["f1"], row["average_precision"], seconds))
            (texts, labels), (seconds, model) = split_of(db, "test"), timed(yardstick().fit, *split_of(db, "train"))
            scores = model.predict_proba(texts)[:, 1]
            theirs.append((f1_score(labels, scores >= 0.5), average_precision_score(labels, scores), seconds))
        # Each copy differs, since equal texts are scored once.
        db.sql(f"CREATE TABLE many AS SELECT text || ' ' || range AS text FROM range(30), posts LIMIT {SCORED}")
        cpu, _ = cpu_timed(db, "SELECT sum(skywatch_score('spam', text)) FROM many")
        seconds, _ = timed(model.predict_proba, db.column("FROM many"))
        count = db.count("many")
    means = [
        (mean(own), mean(other)) for own, other in zip(zip(*ours, strict=True), zip(*theirs, strict=True), strict=True)
    ]
    for figure, (own, other) in zip(("F1", "average precision"), means, strict=False):
        work = f"{name}: {figure}, over {len(SEEDS)} seeds"
        yield Row(work, f"{own:.3f}", f"{other:.3f}", f"{own - other:+.3f}", "-0.01 or more", own - other >= -0.01)
    own, other = means[2]
    yield at_least(f"{name}: training, as a whole call", other / own, 1, "×", f"{own:.2f} s", f"{other:.2f} s")
    rates = f"{number(count / cpu)} a CPU second", f"{number(count / seconds)}/s"
    yield at_least(f"{name}: scoring", seconds / cpu, 10, "×", *rates)


def large(bench: Bench, net: Network) -> Iterator[Row]:
    count, file = bench.scaled(1_000_000, least=1000), bench.folder / "large.duckdb"
    with bench.shell(net, file) as db:
        db.sql("CALL skywatch_init()")
        for statement in (export.SUBJECTS.format(count=count, authors=count // 5), export.POSTS, export.LABELS):
            db.sql(statement, TIMEOUT)
    query = "query := $$ SELECT text, contains(text, 'ab') AS positive FROM posts $$"
    for work, argument in (("labeled posts", "label := 'spam'"), ("rows of a query", query)):
        with bench.shell(net, file) as db:
            seconds, [row] = timed(db.sql, f"FROM skywatch_train('spam', {argument})", TIMEOUT)
            expect("examples", row["examples"], count)
            yield under(f"Peak memory of training on {count:,} {work}", peak_mb(db), 1000, " MB", f"{seconds:.0f} s")


def measure(bench: Bench) -> Iterator[Row]:
    if not text_corpora.FOLDER.exists():
        yield Row("The classifier against scikit-learn", "skipped: ATPROTO_FIXTURES has no folder text")
        return
    with Network() as net:
        for name in ("sms", "youtube"):
            yield from compare(bench, net, name)


def measure_large(bench: Bench) -> Iterator[Row]:
    with Network() as net:
        yield from large(bench, net)
