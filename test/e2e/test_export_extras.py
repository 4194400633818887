"""skywatch_export: more negatives, corrections, context, pictures, and the warnings about the classes."""

import json
import subprocess
import sys
from collections import Counter

import pytest

from support.export_rows import LABELER, Rows, did, digest, profile_uri
from support.media import picture_post
from support.pictures import png
from support.ruling import add_rule
from support.simnet import images, self_labels

SPAM = "labels := 'spam'"
LOAD_PICTURES = """
import datasets, json
rows = [row for split in datasets.load_dataset("dataset").values() for row in split]
assert all(isinstance(split.features["image"], datasets.Image) for split in datasets.load_dataset("dataset").values())
print(json.dumps({row["text"]: [one.size for one in [row["image"], *row["other_images"]] if one] for row in rows}))
"""


def warnings(result):
    return " ".join(row["warning"] or "" for row in result.values())


def test_other_labels_make_a_negative_unless_they_cast_doubt(rows):
    rows.post("spam", "spam")
    rows.post("rude", "rude")
    rows.post("hidden", "!takedown")
    rows.post("banned", "rude")
    rows.label(did("banned"), "!takedown")
    rows.label(rows.post("spam-elsewhere"), src=did("other"))
    rows.post("parent", origin="context")
    rows.profile("sampled", origin="sample")
    chosen = (SPAM, f"labelers := '{LABELER}'")

    assert rows.exported("evidence", *chosen, "other_label_negatives := true") == {
        "spam": "labeled",
        "rude": "other_label",
    }
    assert rows.exported("evidence", *chosen, "presumed_negatives := true") == {"spam": "labeled"}
    assert rows.read("profiles")["sampled"]["evidence"] == "presumed_negative"


@pytest.mark.both_versions
def test_a_ratio_draws_negatives_by_the_seed_and_moves_no_row(rows):
    rows.crowd(20)
    rows.retract(rows.post("cleared", "spam"))
    for number in range(200):
        rows.post(f"plain{number}", author=f"author{number // 4}")
    everything = rows.exported("split", "presumed_negatives := true")

    drawn = rows.exported("split", "negatives_per_positive := 1.5")

    assert Counter(row["evidence"] for row in rows.read().values()) == {
        "labeled": 20,
        "retracted": 1,
        "presumed_negative": 29,
    }
    assert drawn.items() <= everything.items()
    assert set(rows.exported("split", "negatives_per_positive := 1.5", "seed := 7")) != set(drawn)
    assert "Only 201 of the 400" in warnings(rows.export("negatives_per_positive := 20", "overwrite := true"))


def test_self_labels_are_a_column(db, net, labeler, author):
    labeler.label(net.post(author, "marked", "marked", labels=self_labels("porn", "graphic-media")))
    labeler.label(net.post(author, 'no "labels" here', "plain"))
    net.profile(author, labels=self_labels("bot"))
    labeler.label(author)
    db.capture(labeler)
    rows = Rows(db)

    assert rows.exported("self_labels") == {"marked": ["graphic-media", "porn"], "plain": []}
    assert [row["self_labels"] for row in rows.read("profiles").values()] == [["bot"]]


@pytest.mark.both_versions
def test_corrections_overrule_the_labeler_in_exports_and_backtests(rows, db):
    wrong, missed, twice = rows.post("wrong", "spam"), rows.post("missed"), rows.post("twice", "spam", "rude")
    rows.retract(revived := rows.post("revived", "spam"))
    rows.post("right", "spam")
    rows.label(rows.profile("bot"), "spam")
    rows.post("private", "spam")
    rows.label(did("private"), "!no-unauthenticated")
    rows.add("accounts", did=did("unknown"))
    rows.add("corrections", subject=rows.post("unknown", origin="sample"), val="spam", applies=True)
    for subject, val, applies in [
        *[(wrong, "spam", False), (missed, "spam", True), (revived, "spam", True)],
        *[(twice, "spam", True), (twice, "spam", False), (profile_uri(did("bot")), "spam", False)],
        *[(did("private"), "!no-unauthenticated", False), ("https://bsky.app/profile/a.test", "spam", True)],
    ]:
        rows.add("corrections", subject=subject, val=val, applies=applies)

    result = rows.export()

    columns = ("evidence", "labels", "retracted", "corrected", "labelers")
    assert {name: [row[column] for column in columns] for name, row in rows.read().items()} == {
        "wrong": ["corrected", [], [], ["spam"], []],
        "missed": ["labeled", ["spam"], [], ["spam"], []],
        "revived": ["labeled", ["spam"], [], ["spam"], []],
        "twice": ["labeled", ["rude"], [], ["spam"], [LABELER]],
        "right": ["labeled", ["spam"], [], [], [LABELER]],
    }
    assert rows.read("profiles")["bot"]["evidence"] == "corrected"
    assert "1 corrections name nothing that is stored" in warnings(result)
    add_rule(db, "all", "true", action="label", value="spam")
    wrongly = "SELECT subject FROM skywatch_backtest('all', details := true) WHERE outcome = 'false_positive'"
    assert sorted(db.column(wrongly)) == sorted([wrong, twice])


@pytest.mark.both_versions
def test_context_has_only_texts_that_may_be_shown(rows):
    parents = {name: rows.post(name, text=name, origin="context") for name in ("open", "deleted", "private", "down")}
    rows.label(did("down"), "!takedown")
    rows.add("deletions", subject=parents["deleted"], reason="deleted", erased=False)
    rows.add("accounts", did=did("private"), hides_from_logged_out=True)
    for name, uri in (parents | {"absent": "at://did:web:a.test/app.bsky.feed.post/1"}).items():
        rows.post(f"re-{name}", "spam", reply_parent=uri)
    rows.post("quote", "spam", embeds=[{"record": {"uri": parents["open"]}}])
    rows.post("quote-with-media", "spam", embeds=[{"record": {"record": {"uri": parents["open"]}}, "media": {}}])

    rows.export("context := true")

    texts = {name: (row["parent_text"], row["quoted_text"]) for name, row in rows.read().items()}
    assert texts == dict.fromkeys(("re-deleted", "re-private", "re-down", "re-absent"), (None, None)) | {
        "re-open": ("open", None),
        "quote": (None, "open"),
        "quote-with-media": (None, "open"),
    }
    assert len({rows.read()[name]["cluster"] for name in ("re-open", "quote", "quote-with-media")}) == 1
    assert "parent_text" not in rows.db.column("SELECT column_name FROM (DESCRIBE 'dataset/profiles/train.parquet')")


def test_kept_pictures_load_as_images_and_those_of_a_takedown_never_go_out(shell, net, labeler, store, tmp_path):
    author = net.account()
    labeler.label(net.post(author, "two", embed=images(*(net.blob(author, png(n)) for n in (1, 2)))))
    labeler.label(net.post(author, "none"))
    labeler.label(picture_post(net, png("down"))[0], "!takedown")
    labeler.label(net.post(author, "shared with a takedown", embed=images(net.blob(author, png("down")))))
    db = shell(SKYWATCH_STORE_TAKEDOWN_BLOBS="true", **store.settings)
    db.capture(labeler)
    assert len(store.objects()) == 3

    db.sql("CALL skywatch_export('dataset', images := true)")

    offline = {"HOME": str(tmp_path), "HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", LOAD_PICTURES], cwd=tmp_path, env=offline, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"two": [[128, 128]] * 2, "none": [], "": [], "shared with a takedown": []}
    assert len(list((tmp_path / "dataset").rglob("*"))) == 9
    assert "| 2 | 0 | 2 | 0 |" in (tmp_path / "dataset/README.md").read_text()


@pytest.mark.both_versions
def test_many_pictures_stay_with_their_rows_and_no_other_file_goes_out(rows, db, tmp_path):
    (tmp_path / "kept").mkdir()
    for number in range(70):
        content = digest(number) * 10_000
        (tmp_path / f"kept/{number}").write_text(content)
        known = {"sha256": digest(content), "storage_path": f"{tmp_path}/kept/{number}"}
        rows.picture(rows.post(f"post{number}", "spam", text=digest(number)), digest(number), **known)
    (tmp_path / "kept/0").write_text("a secret")
    (tmp_path / "kept/1").unlink()
    rows.picture(rows.post("hashed", "spam"), digest("hashed"))

    result = rows.export("images := true", "shares := [1, 0, 0]")

    matching = "count(*) FILTER (decode(image.bytes) = repeat(text, 10_000)), count(image), count(*)"
    assert db.rows(f"SELECT {matching} FROM 'dataset/posts/*.parquet'") == [(68, 68, 71)]
    assert "2 pictures are gone" in warnings(result) and "1 pictures are not kept" in warnings(result)


@pytest.mark.parametrize(
    ("negatives", "words"),
    [
        ({}, None),
        (
            {"created_at": "2025-03-01"},
            "most positives were made from 2025-10-01 to 2025-10-01, and most negatives from 2025-03-01",
        ),
        ({"langs": ["ja-JP"]}, '"en" is declared by 100% of the positives and 0% of the negatives'),
    ],
)
def test_classes_from_different_periods_or_languages_get_a_warning(rows, tmp_path, negatives, words):
    for number in range(60):
        rows.post(f"spam{number}", "spam", langs=["en"])
        rows.post(f"plain{number}", **{"langs": ["en-GB"]} | negatives)

    said, card = warnings(rows.export("presumed_negatives := true")), (tmp_path / "dataset/README.md").read_text()

    assert (words in said and words in card and said.count("The classes") == 1) if words else said.strip() == ""
    assert "`origin`, `fetched_at`, `dated_at`" in card.partition("## Columns that are no features")[2]
