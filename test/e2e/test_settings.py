"""Settings as people write them."""

import json
import re

import pytest

from support.duck import IDLE, quote
from support.paths import ROOT
from support.pictures import png
from support.simnet import images

PASSWORD = "pa$$w#rd${HOME}"
HAND_WRITTEN = f"""\
# mine
export CAPTURE_LABELS = spam , rude,  # not gore
HYDRATE_BLOBS=True # why
BLOB_STORAGE_PATH="./my blöbs"  # quoted

BSKY_HANDLE='@me.test'
BSKY_PASSWORD={PASSWORD}
ANOTHER_PROGRAMS="unclosed
"""
PLACEHOLDERS = """\
BSKY_HANDLE=your-bluesky-handle.bsky.social
BSKY_PASSWORD=your-app-password
WSS_URL=wss://your-labeler-service.com/xrpc/com.atproto.label.subscribeLabels
HYDRATE_BLOBS=false # true to download
BLOB_STORAGE_TYPE=local # 'local' or 's3'
BLOB_STORAGE_PATH=./data/blobs
S3_BUCKET=your-s3-bucket-name
AWS_ACCESS_KEY_ID=your-aws-access-key
AWS_SECRET_ACCESS_KEY=your-aws-secret-key
CAPTURE_LABELS=
"""


@pytest.fixture
def dotenv(tmp_path):
    return tmp_path / ".env"


def setting(db, variable):
    [row] = db.rows(f"SELECT value, origin FROM skywatch_settings() WHERE variable = '{variable}'")
    return row


def label_a_picture(net, labeler, val="spam"):
    author = net.account()
    blob = net.blob(author, png(val))
    labeler.label(net.post(author, val, embed=images(blob)), val)
    return blob["ref"]["$link"]


def test_a_hand_written_file_takes_effect(db, net, labeler, dotenv, tmp_path):
    net.account(handle="me.test", password=PASSWORD)
    cids = {val: label_a_picture(net, labeler, val) for val in ("spam", "rude", "gore")}
    dotenv.write_text(f"{HAND_WRITTEN}WSS_URL={labeler.handle}")

    db.sql(f"CALL skywatch_capture({IDLE})")

    assert db.column("SELECT val FROM labels ORDER BY id") == ["spam", "rude"]
    assert {file.name for file in (tmp_path / "my blöbs").rglob("baf*")} == {cids["spam"], cids["rude"]}
    assert net.counts()["com.atproto.server.createSession"] == 1


def test_encodings_and_line_ends_change_nothing(db, dotenv):
    text = "LOG_LEVEL=warn\n" + HAND_WRITTEN
    dotenv.write_text(text)
    expected = db.sql("FROM skywatch_settings()")
    assert setting(db, "LOG_LEVEL") == ("warn", "line 1 of .env")
    assert setting(db, "BLOB_STORAGE_PATH") == ("./my blöbs", "line 5 of .env")

    for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
        for mark in ("", "\ufeff"):
            for line_end in ("\n", "\r\n", "\r"):
                dotenv.write_bytes((mark + text.replace("\n", line_end)).encode(encoding))
                assert db.sql("FROM skywatch_settings()") == expected, (encoding, mark, line_end)


def test_every_spelling_of_true_and_false_is_understood(db, net, dotenv):
    author = net.account()
    for keeps, spellings in [(False, ["False", "no", "0", "OFF", ""]), (True, ["True", "yes", "1", "'TRUE'", "on"])]:
        for spelling in spellings:
            dotenv.write_text(f"HYDRATE_BLOBS={spelling} # why")
            post = net.post(author, embed=images(net.blob(author, png(spelling))))
            db.sql(f"CALL skywatch_hydrate('{post['uri']}')")
            assert db.value(f"SELECT storage_path NOTNULL FROM blobs WHERE post_uri = '{post['uri']}'") is keeps


@pytest.mark.both_versions
def test_each_source_overrides_the_one_before(shell, labeler, dotenv):
    for val in ("file", "environment", "option", "argument"):
        labeler.label(labeler.did, val)

    def kept(db, *arguments):
        db.sql("DETACH DATABASE IF EXISTS fresh; ATTACH ':memory:' AS fresh")
        db.capture(labeler, "database := 'fresh'", "hydrate := false", *arguments)
        return db.column("SELECT val FROM fresh.labels ORDER BY id"), setting(db, "CAPTURE_LABELS")[1]

    db = shell(database=":memory:")
    assert kept(db) == (["file", "environment", "option", "argument"], "the default")
    dotenv.write_text("CAPTURE_LABELS=file")
    assert kept(db) == (["file"], "line 1 of .env")
    db = shell(CAPTURE_LABELS="environment")
    assert kept(db) == (["environment"], "the environment")
    db.sql("SET skywatch_capture_labels = 'option'")
    assert kept(db) == (["option"], "SET skywatch_capture_labels")
    assert kept(db, "labels := 'argument'")[0] == ["argument"]
    db.sql("RESET skywatch_capture_labels")
    assert kept(db) == (["environment"], "the environment")


@pytest.mark.both_versions
def test_options_take_sql_values(db):
    db.sql("SET skywatch_hydrate_blobs = true; SET GLOBAL skywatch_capture_labels = ['a', 'b']")
    assert setting(db, "HYDRATE_BLOBS") == ("true", "SET skywatch_hydrate_blobs")
    assert setting(db, "CAPTURE_LABELS") == ("[a, b]", "SET skywatch_capture_labels")


def test_a_wrong_value_names_the_setting_its_origin_and_what_is_allowed(shell, net, labeler, dotenv):
    call, db = f"CALL skywatch_capture({quote(labeler.url)}, {IDLE})", shell(database=":memory:")
    for variable, value, allowed in [
        ("HYDRATE_BLOBS", "maybe", "true or false"),
        ("BLOB_STORAGE_TYPE", "floppy", "local or s3"),
        ("BLOB_STORAGE_PATH", "s3://bucket", "BLOB_STORAGE_TYPE=s3"),
        ("LOG_LEVEL", "loud", "debug, info, warn, error or off"),
        ("SKYWATCH_RATE_LIMIT", "0/5m", "3000/5m"),
        ("SKYWATCH_REQUEST_TIMEOUT", "20", "30s"),
    ]:
        dotenv.write_text(f"# mine\n{variable}={value}")
        error = db.error(call)
        assert [part for part in (variable, value, "line 2 of .env", allowed) if part not in error] == [], error
    dotenv.unlink()

    db.sql("SET skywatch_appview = 'off'")
    assert re.search("SKYWATCH_APPVIEW.*off.*SET skywatch_appview.*URL, or none", db.error(call))
    assert re.search("HYDRATE_BLOBS.*2.*the environment.*true or false", shell(HYDRATE_BLOBS="2").error(call))
    assert net.requests() == []


def test_a_wrong_labeler_names_the_setting_and_its_origin(db, dotenv):
    dotenv.write_text("WSS_URL=not a labeler")
    error = db.error("CALL skywatch_capture()")
    assert [part for part in ("WSS_URL", "line 1 of .env", "handle") if part not in error] == [], error


@pytest.mark.parametrize(
    ("line", "cause"),
    [(b'BSKY_PASSWORD="s3cret', "quote"), (b"BSKY_PASSWORD s3cret", "no ="), (b"BSKY_PASSWORD=s3cret\xe9", "UTF-8")],
    ids=["quote", "equals", "latin-1"],
)
def test_a_line_that_cannot_be_read_is_named_but_not_shown(shell, dotenv, line, cause):
    dotenv.write_bytes(b"\n" + line)

    error = shell().error("CALL skywatch_hydrate()")

    assert "BSKY_PASSWORD on line 2 of .env" in error
    assert cause in error
    assert "s3cret" not in error


@pytest.mark.parametrize("text", [PLACEHOLDERS, (ROOT / ".env.example").read_text()], ids=["skywatch-tail", "ours"])
def test_an_unedited_example_file_works_without_a_login(db, net, labeler, dotenv, tmp_path, text):
    label_a_picture(net, labeler)
    dotenv.write_text(text)
    assert setting(db, "WSS_URL") == (None, "the default")

    assert "no labeler to follow" in db.error("CALL skywatch_capture()")
    db.capture(labeler)

    assert db.count("blobs WHERE phash NOTNULL") == 1
    assert net.requests("createSession") == []
    assert not (tmp_path / "data").exists()


def test_the_example_file_lists_every_setting_with_its_default(shell, net, dotenv):
    # Listing the settings contacts nothing, so the defaults can be left in place.
    db = shell(**dict.fromkeys(net.settings()))
    defaults = dict(db.rows("SELECT variable, value FROM skywatch_settings()"))
    text = (ROOT / ".env.example").read_text()

    dotenv.write_text(text)

    assert sorted(re.findall(r"^(\w+)=", text, re.MULTILINE)) == sorted(defaults)
    assert dict(db.rows("SELECT variable, value FROM skywatch_settings()")) == defaults


@pytest.mark.both_versions
def test_secrets_and_the_database_path_cannot_be_set_in_sql(db):
    assert db.column("SELECT variable FROM skywatch_settings() WHERE option ISNULL ORDER BY 1") == [
        "AWS_ACCESS_KEY_ID",
        "AWS_CONTAINER_AUTHORIZATION_TOKEN",
        "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
        "AWS_CONTAINER_CREDENTIALS_FULL_URI",
        "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
        "AWS_SECRET_ACCESS_KEY",
        "AWS_SESSION_TOKEN",
        "AWS_WEB_IDENTITY_TOKEN_FILE",
        "BSKY_PASSWORD",
        "DB_PATH",
        "HF_TOKEN",
        "HTTPS_PROXY",
        "SKYWATCH_MEMORY_LIMIT",
        "SKYWATCH_OZONE_ADMIN_PASSWORD",
        "SKYWATCH_SCORING_TOKEN",
        "SKYWATCH_SIGNING_KEY",
        "SKYWATCH_SLACK_WEBHOOK",
    ]
    assert "unrecognized configuration parameter" in db.error("SET skywatch_bsky_password = 'x'")


def test_a_proxy_of_an_unknown_kind_fails_only_the_requests_that_would_use_it(shell, net, labeler):
    db = shell(https_proxy="socks4://user:s3cret@127.0.0.1:9")
    labeler.label(net.post(net.account()))
    db.capture(labeler)

    error = db.error("CALL skywatch_capture('wss://127.0.0.1:9')")

    assert db.count("labeled_posts") == 1 and "HTTPS_PROXY" in error and "s3cret" not in error


def test_secrets_appear_in_no_log_error_or_table(shell, net, labeler):
    secrets = {name: f"s3cret{number}" for number, name in enumerate(["BSKY_PASSWORD", "AWS_SECRET_ACCESS_KEY"])}
    secrets |= {"AWS_ACCESS_KEY_ID": "s3cret2", "AWS_SESSION_TOKEN": "s3cret3"}
    net.account(handle="me.test", password=secrets["BSKY_PASSWORD"])
    label_a_picture(net, labeler)
    # S3's own refusals repeat the key's id.
    refusal = "<Error><Code>InvalidAccessKeyId</Code><AWSAccessKeyId>s3cret2</AWSAccessKeyId></Error>"
    net.fault(net.pds, "/bucket", status=403, body=refusal)
    db = shell(BSKY_HANDLE="me.test", LOG_LEVEL="debug", BLOB_STORAGE_TYPE="s3", S3_BUCKET="bucket", **secrets)

    shown = [db.capture(labeler), db.error("CALL skywatch_hydrate(hydrate_blobs := true)")]

    sources = [*db.column("SHOW TABLES"), "skywatch_settings()", "skywatch_status()", "duckdb_settings()"]
    shown += [db.sql(f"FROM {source}") for source in sources]
    tokens = [request["token"] for request in net.requests() if request["token"]]
    everything = json.dumps(shown) + db.stderr.read_text()
    assert tokens
    assert [secret for secret in (*secrets.values(), *tokens) if secret in everything] == []
    assert setting(db, "BSKY_PASSWORD") == ("<secret>", "the environment")


@pytest.mark.parametrize("variable", ["PDS", "WSS_URL"])
def test_a_password_in_a_url_is_refused_and_not_shown(shell, net, variable):
    db = shell(**{variable: net.pds.replace("//", "//me:s3cret@")})

    error = db.error("CALL skywatch_capture()")

    assert variable in error
    assert "s3cret" not in error
    assert setting(db, variable)[0] == "<secret>"
