"""A sync from the real Ozone, and the views against Ozone's own answers.

REFNET_SEEDS=1,2,3 makes a random run for each seed.
"""

import json
import os
from datetime import datetime, timedelta

import pytest

from support.duck import eventually, quote
from support.ozone import DEFS
from support.paths import DUCKDB_VERSIONS

SEEDS = os.environ.get("REFNET_SEEDS", "1").split(",")
RANDOM_EVENTS = 600
IDLE = "until_idle := INTERVAL '1 second'"
RANDOM_KINDS = {
    *(f"modEvent{kind}" for kind in ("Report", "Escalate", "Acknowledge", "ResolveAppeal", "Comment", "Tag", "Label")),
    *(f"modEvent{kind}" for kind in ("Takedown", "ReverseTakedown", "PriorityScore", "Email")),
    *(f"modEvent{kind}" for kind in ("Mute", "Unmute", "MuteReporter", "UnmuteReporter")),
    *(f"{kind}Event" for kind in ("account", "identity", "record")),
    *(f"ageAssurance{kind}Event" for kind in ("", "Override", "Purge")),
}
# Ozone reads the clock anew for these, a moment after it stamps the event.
CLOCK_FIELDS = {"created_at", "updated_at", "mute_until", "mute_reporting_until", "suspend_until"}
CLOCK_SLACK = timedelta(seconds=15)


@pytest.fixture
def version():
    """Only the views depend on it."""
    return DUCKDB_VERSIONS[0]


@pytest.fixture
def as_admin(shell, reference):
    return lambda: shell(**reference.admin_settings())


@pytest.fixture(scope="module")
def random_runs(reference):
    return [reference.moderate_at_random(seed, RANDOM_EVENTS) for seed in SEEDS]


def sync(db, *arguments):
    [summary] = db.sql(f"CALL skywatch_ozone_sync({', '.join([*arguments, IDLE])})")
    return summary


def events_in_ozone(reference):
    return sorted(reference.every("queryEvents", "events"), key=lambda event: event["id"])


def assert_has_every_event(db, reference):
    assert db.column("SELECT id FROM ozone_events ORDER BY id") == [event["id"] for event in events_in_ozone(reference)]


def snake_case(name):
    return "".join(f"_{letter.lower()}" if letter.isupper() else letter for letter in name)


def comparable(fields):
    """Under the views' names, with no empty fields, and with times as times."""
    named = {snake_case(name): value for name, value in fields.items() if value is not None and name != "$type"}
    for name in [name for name in named if name.endswith(("_at", "_until"))]:
        moment = datetime.fromisoformat(named[name])
        named[name] = moment.replace(tzinfo=None) - (moment.utcoffset() or timedelta())
    return named


def rows_of(db, view):
    return [comparable(json.loads(row)) for row in db.column(f"SELECT to_json(v)::VARCHAR FROM {view} v")]


def as_row(status):
    """All of a status that events can tell. The counts are compared apart."""
    apart = ("id", "subjectRepoHandle", "subject", "hosting", "accountStats", "recordsStats", "accountStrike")
    row = comparable({name: value for name, value in status.items() if name not in apart})
    row |= {f"hosting_{name}": value for name, value in comparable(status["hosting"]).items()}
    subject = status["subject"]
    row["review_state"] = row["review_state"].removeprefix(f"{DEFS}review").lower()
    row["did"] = subject.get("did") or subject["uri"].split("/")[2]
    if "cid" in subject:
        row["subject_cid"] = subject["cid"]
    # By `hosting`, since Ozone shows a record as its account if a hosting event was its first.
    is_record = status["hosting"]["$type"] == f"{DEFS}recordHosting"
    row["subject_type"] = "record" if is_record else "conversation" if "convoId" in subject else "account"
    return row


def test_the_admin_password_gives_every_event_as_ozone_shows_it(as_admin, reference):
    db = as_admin()
    sync(db)
    expected = [
        {
            "id": event["id"],
            "type": event["event"]["$type"].removeprefix(DEFS),
            "subject": event["subject"].get("uri") or event["subject"]["did"],
            **comparable({name: event.get(name) for name in ("createdBy", "createdAt", "subjectBlobCids", "modTool")}),
            "event": event["event"],
        }
        for event in events_in_ozone(reference)
        if event["subject"].get("uri") in {record["uri"] for record in reference.records.values()}
    ]
    columns = "id, type, subject, created_by, created_at, coalesce(subject_blob_cids, '[]') AS subject_blob_cids"
    stored = {row["id"]: row for row in rows_of(db, f"(SELECT {columns}, mod_tool, event FROM ozone_events)")}
    assert any("mod_tool" in event for event in expected)
    assert [stored.get(event["id"]) for event in expected] == expected
    assert_has_every_event(db, reference)
    assert db.count("posts") == 0


def test_a_moderators_app_password_works_through_their_pds(shell, reference):
    db = shell(**reference.login_settings(reference.moderator, reference.moderator["appPassword"]))
    sync(db)
    assert_has_every_event(db, reference)


def test_a_wrong_admin_password_is_a_clear_error(shell, reference):
    db = shell(SKYWATCH_OZONE_ADMIN_PASSWORD="not-the-password")
    error = db.error(f"CALL skywatch_ozone_sync({quote(reference.ozone)}, {IDLE})")
    assert "Ozone refused the login" in error
    assert "SKYWATCH_OZONE_ADMIN_PASSWORD" in error
    assert "not-the-password" not in db.stderr.read_text()


def test_an_account_that_is_no_moderator_is_a_clear_error(shell, reference):
    alice = reference.accounts["alice"]
    db = shell(**reference.login_settings(alice, alice["password"]))
    error = db.error(f"CALL skywatch_ozone_sync({IDLE})")
    assert "Ozone refused the login" in error
    assert "team" in error
    assert alice["password"] not in db.stderr.read_text()


def test_a_sync_resumes_where_the_last_one_stopped(as_admin, reference):
    db = as_admin()
    sync(db)
    assert db.close() == 0
    reference.emit(reference.records["plain"], "modEventComment", comment="While it was closed.")

    db = as_admin()
    assert sync(db)["stored"] == 1
    assert_has_every_event(db, reference)
    assert sync(db, "cursor := 'start'")["stored"] == 0
    assert_has_every_event(db, reference)


def test_a_background_sync_follows_new_events(as_admin, reference):
    db = as_admin()
    db.sql("CALL skywatch_ozone_sync()")
    eventually(lambda: db.count("ozone_events"))
    event = reference.emit(reference.records["plain"], "modEventComment", comment="While it ran.")
    eventually(lambda: db.count(f"ozone_events WHERE id = {event['id']}"), seconds=60)
    assert_has_every_event(db, reference)


def test_subjects_of_events_are_hydrated_on_request(as_admin, reference):
    post, account = reference.records["unlabelled"], reference.accounts["bob"]
    for subject in (post, account):
        reference.emit(subject, "modEventEscalate")
    db = as_admin()
    sync(db, "hydrate := true")
    assert db.value(f"SELECT text FROM posts WHERE uri = {quote(post['uri'])}") == post["value"]["text"]
    assert db.value(f"SELECT handle FROM profiles WHERE did = {quote(account['did'])}") == account["handle"]


def assure_age(reference, account, **fields):
    fields |= {"createdAt": "2026-01-01T00:00:00.000Z", "attemptId": "attempt", "status": "assured"}
    return reference.emit(account, "ageAssuranceEvent", **fields)


def test_addresses_user_agents_and_email_bodies_are_dropped(as_admin, reference, tmp_path):
    account = reference.accounts["carol"]
    private = {"initIp": "192.0.2.1", "initUa": "Agent/one", "completeIp": "192.0.2.2", "completeUa": "Agent/two"}
    assurance = assure_age(reference, account, **private)
    email = reference.emit(account, "modEventEmail", subjectLine="A notice", content="A private letter")
    assert assurance["event"].items() >= private.items()
    assert email["event"]["content"] == "A private letter"

    db = as_admin()
    sync(db)
    for event, dropped in [(assurance, private), (email, ["content"])]:
        stored = json.loads(db.value(f"SELECT event::VARCHAR FROM ozone_events WHERE id = {event['id']}"))
        assert stored == {name: value for name, value in event["event"].items() if name not in dropped}
    written = b"".join(file.read_bytes() for file in tmp_path.iterdir() if file.is_file())
    assert [text for text in [*private.values(), "A private letter"] if text.encode() in written] == []


def test_a_purge_deletes_the_accounts_earlier_age_assurance_events(as_admin, reference):
    purged, other = reference.accounts["grace"], reference.accounts["alice"]
    before, kept = (assure_age(reference, account)["id"] for account in (purged, other))
    state = f"SELECT age_assurance_state FROM ozone_subject_status WHERE subject = {quote(purged['did'])}"
    db = as_admin()
    sync(db)
    assert db.value(state) == "assured"

    reference.emit(purged, "ageAssurancePurgeEvent", comment="On request.")
    sync(db)
    assert db.value(state) == "unknown"
    assert db.column(f"SELECT id FROM ozone_events WHERE id IN ({before}, {kept})") == [kept]

    assure_age(reference, purged)
    sync(db, "cursor := 'start'")
    assert db.value(state) == "assured"
    assert_has_every_event(db, reference)


@pytest.mark.parametrize("version", DUCKDB_VERSIONS)
def test_the_views_equal_ozones_statuses_after_a_random_run(as_admin, reference, random_runs):
    db = as_admin()
    sync(db)
    reference.refresh_stats()
    for run in random_runs:
        dids = ", ".join(quote(subject["did"]) for subject in run["subjects"] if "did" in subject)
        assert set(db.column(f"SELECT type FROM ozone_events WHERE did IN ({dids})")) == RANDOM_KINDS

    counts = {row.pop("did"): row for row in rows_of(db, "ozone_account_stats")}
    compared = []
    for ours in rows_of(db, "ozone_subject_status"):
        subject = ours.pop("subject")
        [status] = reference.ask_ozone("queryStatuses", subject=subject, includeMuted="true")["subjectStatuses"]
        theirs = as_row(status)
        for name in CLOCK_FIELDS & ours.keys() & theirs.keys():
            if abs(ours[name] - theirs[name]) < CLOCK_SLACK:
                theirs[name] = ours[name]
        if "cid" not in status["subject"] and ours["subject_type"] != "account":
            ours.pop("subject_cid", None)  # Ozone shows none to compare with
        assert ours == theirs, subject
        groups = status["accountStats"] | status["recordsStats"] | status.get("accountStrike", {})
        assert counts[ours["did"]] == comparable(groups), subject
        compared.append(status["id"])
    listed = reference.every("queryStatuses", "subjectStatuses", includeMuted="true")
    assert sorted(compared) == sorted(status["id"] for status in listed)
