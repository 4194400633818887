"""skywatch_report: the page, as a browser shows it."""

import base64
import json

import pytest

from support.browser import Browser
from support.duck import quote
from support.inserts import insert_values
from support.media import picture_post
from support.pictures import png
from support.synthetic_history import history

ALICE, BOB, CAROL = "did:plc:alice", "did:plc:bob", "did:plc:carol"
NOON = "2025-10-01 12:00:00"
HOSTILE = [
    "<script>document.title='run'</script>",
    "</title></svg><img src=x.png onerror=alert(1)>",
    "' onload='alert(1)\" onload=\"alert(1)",
    "</table><style>*{display:none}</style><!--",
    "&lt;b&gt; &amp; {0} %s $1 and more letters",
]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as opened:
        yield opened


@pytest.fixture
def db(shell):
    opened = shell()
    opened.sql("CALL skywatch_init()")
    return opened


@pytest.fixture
def report(db, browser, tmp_path):
    def write_and_open(arguments="", **display):
        db.sql(f"CALL skywatch_report('report.html', overwrite := true{arguments})")
        return browser.open(tmp_path / "report.html", **display)

    return write_and_open


def uri(n, did="did:plc:author"):
    return f"at://{did}/app.bsky.feed.post/{n}"


def insert(db, table, rows):
    for row in rows:
        values = ", ".join("NULL" if value is None else quote(value) for value in row.values())
        insert_values(db, table, row, [f"({values})"])


def label(n, val="spam", src=ALICE, cts=NOON, **more):
    return {"uri": uri(n), "val": val, "src": src, "cts": cts} | more


def post(n, text="", did="did:plc:author", created_at=NOON):
    return {"uri": uri(n), "did": did, "text": text, "created_at": created_at}


def table(page, name):
    """The rows, folded ones too, without their charts."""
    return page.each(f"#{name} tbody tr", "[...e.querySelectorAll('td:not(.chart)')].map(cell => cell.textContent)")


def totals(page):
    return dict(zip(page.texts("#totals dt"), page.texts("#totals dd"), strict=True))


def text_of(page, selector):
    return " ".join(page.texts(selector))


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > document.documentElement.clientWidth")


@pytest.mark.both_versions
def test_a_label_counts_once_and_by_its_latest_word(db, report):
    later, latest = "2025-10-02 12:00:00", "2025-10-03 12:00:00"
    insert(db, "labels", [label(1), label(1, cts=later)])
    insert(db, "labels", [label(2), label(2, cts=later, neg=True)])
    insert(db, "labels", [label(3), label(3, cts=later, neg=True), label(3, cts=latest)])
    insert(db, "labels", [label(4, exp=later), label(5, neg=True), label(6, sig_status="invalid")])
    insert(db, "labels", [label(1, "rude", BOB, latest), label(1, "rude", ALICE, "2025-10-04", neg=True)])
    insert(db, "labelers", [{"did": ALICE, "handle": "alice.example", "handle_verified": True}])
    insert(db, "labelers", [{"did": BOB, "handle": "claimed.example", "handle_verified": False}])

    page = report()

    assert totals(page) == {
        "Labels": "5",
        "Subjects": "4",
        "Labelers": "2",
        "Values": "2",
        "In force": "60.0%",
        "Retracted": "20.0%",
    }
    assert "Expired: 1 label." in text_of(page, "header")
    assert "invalid signature: 1 label." in text_of(page, "header")
    assert table(page, "retractions-by-value") == [["spam", "4", "25.0%"], ["rude", "1", "0%"]]
    assert table(page, "retractions-by-labeler") == [["alice.example", "4", "25.0%"], [BOB, "1", "0%"]]
    assert page.texts("#retractions .note") == ["A full bar is 25.0%."] * 2
    assert page.texts("#timeline rect") == [
        "From 2025-10-01 12:00: 4 labels, spam",
        "From 2025-10-03 12:00: 1 label, rude",
    ]
    tall, short = page.each("#timeline rect", "e.getBoundingClientRect().height")
    assert tall == pytest.approx(4 * short) and short > 10


def test_a_period_chooses_labels_by_when_they_were_applied(db, report):
    insert(db, "labels", [label(day, f"day-{day}", cts=f"2025-10-0{day}") for day in (1, 2, 3, 4)])
    insert(db, "labels", [label(2, "day-2", cts="2025-11-01", neg=True)])
    db.sql("SET TimeZone = 'Asia/Tokyo'")

    page = report(", since := TIMESTAMP '2025-10-02', until := TIMESTAMP '2025-10-04'")

    assert table(page, "retractions-by-value") == [["day-2", "1", "100%"], ["day-3", "1", "0%"]]
    assert "from 2025-10-02 00:00 until 2025-10-04 00:00" in text_of(page, "header")


def test_delays_are_banded_and_absurd_dates_are_set_aside(db, report):
    times = ["11:59:00", "12:00:05", "12:00:10", "12:02:00", "12:30:00", "14:00:00"]
    insert(db, "labels", [label(n, cts=f"2025-10-01 {time}") for n, time in enumerate(times)])
    insert(db, "posts", [post(n) for n in range(len(times))])
    for n, date in enumerate(["0001-01-01", "1970-01-01", "9999-12-31", "infinity"]):
        insert(db, "labels", [label(f"odd-label-{n}", cts=date), label(f"odd-post-{n}")])
        insert(db, "posts", [post(f"odd-label-{n}"), post(f"odd-post-{n}", created_at=date)])

    page = report()

    assert [row[1] for row in table(page, "delay-bands")] == ["1", "1", "1", "1", "1", "1", "0", "0", "0"]
    assert table(page, "delays-by-value") == [["spam", "2.0 min", "1.4 h"]]
    assert "implausible date: 8 labels." in text_of(page, "#delays")
    assert "per 10 minutes" in text_of(page, "#timeline")
    assert "in the future: 4 labels." in text_of(page, "#timeline")
    assert page.texts(".legend li") == ["spam 10"]


def test_agreement_is_over_labels_in_force(db, report):
    insert(db, "labels", [label(n) for n in range(5)] + [label(0, "rude")])
    insert(db, "labels", [label(0, src=BOB), label(0, "rude", BOB), label(1, src=BOB), label(2, "rude", BOB)])
    insert(db, "labels", [label(9, src=BOB), label(3, src=BOB), label(3, src=BOB, cts="2025-10-02", neg=True)])
    insert(db, "labels", [label(2, "rude", CAROL)])

    page = report()

    assert table(page, "overlap") == [
        [f"1 {ALICE}", "", "60", "20"],
        [f"2 {BOB}", "75", "", "25"],
        [f"3 {CAROL}", "100", "100", ""],
    ]
    assert table(page, "same-values") == [
        [f"{ALICE} and {BOB}", "3", "66.7%"],
        [f"{ALICE} and {CAROL}", "1", "0%"],
        [f"{BOB} and {CAROL}", "1", "100%"],
    ]


def test_it_says_what_was_fetched_and_why_the_rest_was_not(db, report):
    outcomes = [("ok", None), *(("not_found", f"{did} is not registered") for did in (ALICE, BOB))]
    insert(db, "labels", [label(n) for n in range(4)])
    insert(db, "hydration", [{"subject": uri(n), "state": s, "reason": why} for n, (s, why) in enumerate(outcomes)])
    insert(db, "hydration", [{"subject": uri("unlabeled"), "state": "ok"}])
    insert(db, "blobs", [{"post_uri": uri(0), "blob_cid": state, "state": state} for state in ("hashed", "withheld")])
    insert(db, "deletions", [{"subject": uri(0), "reason": "deleted", "erased": False, "noticed_at": NOON}])

    page = report()

    assert table(page, "subject-states") == [
        ["Fetched", "1", "25.0%"],
        ["Not found", "2", "50.0%"],
        ["Never queued", "1", "25.0%"],
    ]
    assert table(page, "reasons") == [["its DID is not registered", "2"]]
    assert table(page, "blob-states") == [["Checked, not kept", "1", "50.0%"], ["Withheld: takedown", "1", "50.0%"]]
    assert table(page, "deletions") == [["Deleted at its source", "1", "100%"]]


def test_pictures_cluster_through_neighbours_within_31_bits(db, report):
    hashes = [(0, 100), (0, 100), (31, 100), (62, 100), (94, 100), (1, 49), (256, 100), (256, 100)]
    insert(db, "labels", [label(n, "spam" if n else "rude") for n in range(len(hashes))])
    for n, (bits, quality) in enumerate(hashes):
        row = {"post_uri": uri(n), "blob_cid": n, "did": f"did:plc:{n % 3}"}
        insert(db, "blobs", [row | {"pdq": f"{(1 << bits) - 1:064x}", "pdq_quality": quality}])

    assert table(report(), "similar-pictures") == [
        ["0" * 64 + " 3 variants, 75.0% labeled spam", "4", "3"],
        ["f" * 64 + " 1 variant, 100% labeled spam", "2", "2"],
    ]


def test_copied_texts_cluster_and_deleted_or_private_ones_are_not_quoted(db, report):
    offer = "Claim your synthetic prize today"
    texts = [offer, offer, "@bob.example CLAIM your synthétic prize, today!! https://prize.example/1"]
    texts += ["good morning"] * 4 + ["a synthetic text that stands alone"]
    insert(db, "posts", [post(n, text, f"did:plc:{n % 2}") for n, text in enumerate(texts)])
    insert(db, "posts", [post(did, "a synthetic text that was withdrawn", did) for did in (BOB, CAROL)])
    insert(db, "labels", [label(n) for n in [*range(len(texts)), BOB, CAROL]])
    insert(db, "labels", [label(0, "!no-unauthenticated", uri=CAROL)])
    insert(db, "deletions", [{"subject": uri(BOB), "reason": "deleted", "erased": False, "noticed_at": NOON}])

    page = report()

    assert table(page, "copied-texts") == [
        [f"{offer} 2 variants, 100% labeled spam", "3", "2"],
        ["Not quoted: deleted, or not for logged-out readers 1 variant, 100% labeled spam", "2", "2"],
    ]
    assert "withdrawn" not in text_of(page, "html")


def test_hostile_text_stays_text_wherever_it_is_shown(db, report):
    for n, text in enumerate(HOSTILE):
        for copy in (f"{n}a", f"{n}b"):
            insert(db, "labels", [label(copy, text, text), label(copy, text, ALICE)])
            insert(db, "posts", [post(copy, text)])
            insert(db, "hydration", [{"subject": uri(copy), "state": text, "reason": text}])
            insert(db, "blobs", [{"post_uri": uri(copy), "blob_cid": text, "pdq": text, "pdq_quality": 100}])
    insert(db, "labels", [label("long", "w" * 5000)])

    page = report(width=360)

    places = [".legend", ".plot", "#retractions-by-value", "#retractions-by-labeler", "#delays-by-value", "#overlap"]
    for place in [*places, "#same-values", "#subject-states", "#reasons", "#copied-texts"]:
        assert [text for text in HOSTILE if text not in text_of(page, place)] == [], place
    assert page.texts("script, img, body style, [onload], [onerror]") == []
    assert (page.evaluate("document.title"), page.complaints()) == ("skywatch report", [])
    assert not overflows(page)


def test_kept_images_are_not_shown_and_the_page_can_load_nothing(shell, net, labeler, browser, tmp_path):
    db, picture, path = shell(HYDRATE_BLOBS="true"), png(1, 256), tmp_path / "report.html"
    for _ in range(2):
        labeler.label(picture_post(net, picture)[0])
    db.capture(labeler)
    [(pdq, kept)] = db.rows("SELECT DISTINCT pdq, storage_path FROM blobs")
    db.sql("CALL skywatch_report('report.html')")

    page = browser.open(path)

    assert page.texts("#similar-pictures code") == [pdq]
    assert page.texts("img, image, picture, video, object, embed, iframe, link, [src], [href], [style]") == []
    assert (page.requests(), page.complaints()) == ([path.as_uri()], [])
    assert not any(trace in path.read_text() for trace in (kept, "data:", "url("))

    address = json.dumps("data:image/png;base64," + base64.b64encode(picture).decode())
    assert page.evaluate(f"Object.assign(new Image(), {{src: {address}}}).decode().then(() => 1, () => 0)") == 0
    page.evaluate("document.body.append(Object.assign(document.createElement('script'), {text: 'window.ran = 1'}))")
    assert page.evaluate("window.ran") is None


def test_a_long_history_matches_the_views_and_fits_a_phone_in_the_dark(db, report):
    db.sql(history(2000))
    applied = "(SELECT DISTINCT src, uri, val FROM labels)"
    by_value = db.rows(f"SELECT val, count(*) AS n FROM {applied} GROUP BY val ORDER BY n DESC, val")
    labels = db.count(applied)

    page = report(width=360, scheme="dark")

    assert totals(page)["Labels"] == f"{labels:,}"
    assert totals(page)["In force"] == f"{db.count('active_labels') / labels:.1%}"
    rest = ("all other values", sum(n for _, n in by_value[7:]))
    assert page.texts(".legend li") == [f"{val} {n:,}" for val, n in [*by_value[:7], rest]]
    assert len(set(page.each(".plot rect", "getComputedStyle(e).fill"))) == 8
    assert len(table(page, "similar-pictures")) == len(table(page, "copied-texts")) == 6
    assert max(page.evaluate(r"getComputedStyle(document.body).backgroundColor.match(/\d+/g).map(Number)")) < 64
    assert not overflows(page)


def test_many_values_and_labelers_make_a_bounded_page(db, report):
    db.sql(
        "INSERT INTO labels (uri, val, src, cts) SELECT 'did:plc:' || n // 300, 'value-' || n % 1000,"
        " 'did:plc:labeler' || n % 300, TIMESTAMP '2023-01-01' + INTERVAL (n) HOUR FROM range(18000) t(n)"
    )

    page = report()

    assert (totals(page)["Values"], totals(page)["Labelers"]) == ("1,000", "300")
    assert len(table(page, "retractions-by-value")) == len(table(page, "retractions-by-labeler")) == 250
    assert sum(page.each("#retractions-by-value tbody tr", "e.checkVisibility()")) == 10
    assert [row[1] for row in table(page, "same-values")] == ["60"] * 28
    assert "per month" in text_of(page, "#timeline")


def test_an_empty_database_gives_a_page_that_says_so(report):
    page = report()

    assert totals(page)["Labels"] == "0"
    assert page.texts(".nothing") == ["There are no labels to report on."]


@pytest.mark.both_versions
def test_it_reads_a_read_only_database_and_does_not_overwrite_unasked(db, shell, tmp_path):
    insert(db, "labels", [label(1)])
    db.close()
    db, path = shell(flags=["-readonly"]), tmp_path / "report.html"
    path.write_text("mine")

    assert "overwrite" in db.error("CALL skywatch_report('report.html')")
    assert path.read_text() == "mine"
    for _ in range(2):
        [row] = db.sql("CALL skywatch_report('report.html', overwrite := true)")
        assert (row["labels"], row["bytes"]) == (1, path.stat().st_size)


@pytest.mark.both_versions
def test_bad_arguments_are_named(shell, tmp_path):
    db = shell()
    assert "skywatch_init()" in db.error("CALL skywatch_report('report.html')")
    db.sql("CALL skywatch_init()")

    assert "path" in db.error("CALL skywatch_report(NULL)")
    assert "since" in db.error("CALL skywatch_report('report.html', since := 'soon')")
    assert "earlier than until" in db.error(
        "CALL skywatch_report('report.html', since := '2025-02-01', until := '2025-01-01')"
    )
    assert not (tmp_path / "report.html").exists()


def test_it_goes_to_s3_and_takes_an_endless_period(shell, bucket):
    db = shell(AWS_ENDPOINT_URL=bucket.server.url)
    db.sql("CALL skywatch_init()")
    insert(db, "labels", [label(1)])
    call = f"CALL skywatch_report('s3://{bucket.name}/été~1.html', since := '-infinity', until := 'infinity')"

    [row] = db.sql(call)

    page = bucket.objects()["été~1.html"]
    assert (row["labels"], row["bytes"], page.rstrip()[-7:]) == (1, len(page), b"</html>")
    assert "overwrite" in db.error(call)
