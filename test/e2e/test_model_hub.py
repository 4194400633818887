"""Models from a hub on loopback: pinning, the cache, tokens and redirects."""

import pytest

from support import onnx_models as models
from support.hub import Hub

ADD = "CALL skywatch_add_model('m', 'hf://lab/spam')"
SCORE = "SELECT skywatch_score('m', 'free coins')"
TOKEN = "synthetic-hub-token"


@pytest.fixture
def folder(tmp_path):
    return models.text_classifier(tmp_path / "published", file="onnx/model.onnx", external=True)


@pytest.fixture
def hub(folder):
    with Hub() as server:
        server.commit = server.publish("lab/spam", folder, extra={"pytorch_model.bin": b"not needed"})
        yield server


@pytest.fixture
def client(shell, hub):
    """The guard is on, as it is for a user."""
    return lambda **settings: shell(**{"HF_ENDPOINT": hub.origin, "SKYWATCH_ALLOW_PRIVATE_HOSTS": None} | settings)


def cached(tmp_path, name="*"):
    return [path for path in (tmp_path / "data/models").rglob(name) if path.is_file()]


@pytest.mark.both_versions
def test_a_model_is_pinned_by_its_commit_and_only_its_files_are_downloaded(client, hub):
    db = client()

    [row] = db.sql(ADD)

    assert row["source"] == f"hf://lab/spam@{hub.commit}"
    assert sorted(hub.downloads()) == ["config.json", "onnx/model.onnx", "onnx/model.onnx_data", "tokenizer.json"]
    assert db.value(SCORE) > 0.9


def test_a_cached_model_needs_no_hub(client, hub):
    db = client()
    db.sql(ADD)
    hub.requests.clear()

    db.sql(f"CALL skywatch_add_model('m', 'hf://lab/spam@{hub.commit}')")
    assert hub.requests == []
    db.sql(ADD)
    assert hub.downloads() == []
    hub.status = 502
    db.sql(ADD)
    assert db.value(SCORE) > 0.9


def test_a_model_follows_its_branch_only_when_it_is_added_again(client, hub, tmp_path):
    db = client()
    db.sql(ADD)
    newer = models.text_classifier(tmp_path / "newer", ("ham", "scam"))
    hub.publish("lab/spam", newer, "refs/pr/1")
    hub.publish("lab/spam", newer)

    assert db.value(SCORE) > 0.9
    assert db.value("SELECT label FROM models") == "spam"
    assert db.sql(ADD)[0]["label"] == "scam"
    assert db.sql("CALL skywatch_add_model('n', 'hf://lab/spam@refs/pr/1')")[0]["label"] == "scam"


def test_a_damaged_download_is_not_kept_and_a_damaged_cache_is_mended(client, hub, tmp_path):
    db = client()
    for damage, reason in [
        (lambda _, content: content[::-1], "does not match its SHA-256"),
        (lambda _, content: content[:-1], "shorter"),
        (lambda _, content: content + b"!", "longer"),
    ]:
        hub.damage = damage
        assert reason in db.error(ADD)
        assert cached(tmp_path) == []

    hub.damage = lambda _, content: content
    db.sql(ADD)
    cached(tmp_path, "tokenizer.json")[0].write_text("{}")
    hub.requests.clear()
    db.sql(ADD)
    assert hub.downloads() == ["tokenizer.json"]


def test_the_token_goes_to_the_hub_and_not_to_where_it_redirects(client, hub):
    hub.token = TOKEN
    db = client()
    assert "HF_TOKEN" in db.error(ADD)
    db.close()

    with Hub() as hub.cdn:
        db = client(HF_TOKEN=TOKEN)
        assert "refused" in db.error(ADD)
        assert hub.cdn.requests == []
        db.sql("SET skywatch_allow_private_hosts = 'true'")
        db.sql(ADD)

    assert {request.headers.get("authorization") for request in hub.cdn.requests} == {None}
    assert TOKEN not in str(db.sql("FROM models") + db.sql("FROM skywatch_settings()"))


def test_no_name_leads_out_of_the_cache(client, hub, folder, tmp_path):
    names = ["../../../../../outside.onnx", f"{tmp_path}/outside.onnx", "onnx/..\\outside.data"]
    hub.publish("lab/spam", folder, extra=dict.fromkeys(names, b"synthetic"))
    hub.commits["lab/odd", "main"], hub.files["../outside"] = "../outside", hub.files[hub.commit]
    db = client()

    db.sql(ADD)

    assert "has no ONNX file" in db.error(f"CALL skywatch_add_model('m', 'hf://lab/spam', file := '{names[0]}')")
    assert "named no commit" in db.error("CALL skywatch_add_model('m', 'hf://lab/odd')")
    assert "hf://owner/name" in db.error("CALL skywatch_add_model('m', 'hf://../spam')")
    assert "the hub has no lab/none" in db.error("CALL skywatch_add_model('m', 'hf://lab/none')")
    assert list(tmp_path.rglob("*outside*")) == []


def test_a_dry_run_lists_the_files_and_downloads_none(client, hub, tmp_path):
    [row] = client().sql("CALL skywatch_add_model('m', 'hf://lab/spam', dry_run := true)")

    assert "onnx/model.onnx" in row["message"]
    assert (hub.downloads(), cached(tmp_path)) == ([], [])
