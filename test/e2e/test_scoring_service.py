"""A model that is asked over HTTP."""

import pytest

from support.pictures import png
from support.scoring_service import ScoringService

TOKEN = "synthetic-scoring-token"


@pytest.fixture
def service():
    with ScoringService() as server:
        yield server


def adding(url, *options):
    return f"CALL skywatch_add_model({', '.join([repr('m'), repr(url), *options])})"


@pytest.mark.both_versions
def test_texts_are_sent_in_batches_past_the_guard_and_the_rate_limit(shell, service):
    db = shell(SKYWATCH_ALLOW_PRIVATE_HOSTS=None, SKYWATCH_RATE_LIMIT="1/1h")
    [row] = db.sql(adding(service.url, "batch_size := 10", "label := 'spam'"))
    service.score = lambda text: None if text == "7" else int(text) / 100
    service.requests.clear()

    scores = db.column("SELECT skywatch_score('m', range::VARCHAR) FROM range(25)")

    assert (row["kind"], row["source"]) == ("service", service.url)
    assert scores == [None if number == 7 else number / 100 for number in range(25)]
    assert sorted(len(request["texts"]) for request in service.requests) == [5, 10, 10]
    assert {request["label"] for request in service.requests} == {"spam"}


def test_an_image_is_sent_in_base64_and_other_bytes_are_not_sent(db, service):
    db.sql(adding(service.url, "input := 'image'"))
    service.score = lambda file: float(file == png(1))

    assert db.value(f"SELECT skywatch_score('m', unhex('{png(1).hex()}'))") == 1
    assert db.value("SELECT skywatch_score('m', 'no image'::BLOB)") is None
    assert len(service.requests) == 2


def test_a_wrong_or_late_answer_is_refused_with_the_reason(db, service):
    for body, reason in [
        ([0.5], 'no list "scores"'),
        ({"scores": [0.5, 0.5]}, "2 scores for 1"),
        ({"scores": [1.5]}, "not from 0 to 1"),
        ({"scores": ["high"]}, "no number"),
    ]:
        service.body = body
        assert reason in db.error(adding(service.url))
    service.body, service.status = None, 500
    assert "HTTP 500" in db.error(adding(service.url))
    service.status, service.delay = 200, 60
    assert "timed out" in db.error(adding(service.url, "timeout := INTERVAL '200 milliseconds'"))


def test_its_timeout_may_be_longer_than_that_of_other_requests(shell, service):
    service.delay = 0.3

    shell(SKYWATCH_REQUEST_TIMEOUT="50ms").sql(adding(service.url))


def test_the_token_is_sent_and_never_shown(shell, service):
    db = shell(SKYWATCH_SCORING_TOKEN=TOKEN, LOG_LEVEL="debug")
    db.sql(adding(service.url))
    service.status, service.body = 401, {"error": "Unauthorized", "message": f"{TOKEN} has expired"}

    errors = [
        db.error(adding(url))
        for url in (service.url, f"{service.url}?key={TOKEN}", service.url.replace("//", f"//me:{TOKEN}@"))
    ]

    assert service.authorizations == [f"Bearer {TOKEN}"] * 2
    assert "has expired" in errors[0]
    assert all("SKYWATCH_SCORING_TOKEN" in error for error in errors[1:])
    assert TOKEN not in str([errors, db.sql("FROM models"), db.log()])
