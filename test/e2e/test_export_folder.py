"""skywatch_export: the folder, its card, and the programs that read it."""

import json
import random
import re
import subprocess
import sys

import yaml

from support.export_rows import LABELER, SPLITS, Rows, did, digest
from support.paths import ROOT

FILES = {"README.md", *(f"{kind}/{split}.parquet" for kind in ("posts", "profiles") for split in SPLITS)}
LOAD = """
import json, sys, datasets, pandas
for folder in sys.argv[1:]:
    loaded = {"default": datasets.load_dataset(folder)}
    loaded |= {name: datasets.load_dataset(folder, name) for name in datasets.get_dataset_config_names(folder)}
    print(json.dumps({
        "sizes": {name: splits.num_rows for name, splits in loaded.items()},
        "labels": sorted({label for row in loaded["default"]["train"] for label in row["labels"]}),
        "pandas": [len(pandas.read_parquet(f"{folder}/{kind}")) for kind in ("posts", "profiles")],
    }))
"""


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def run(folder, *arguments):
    offline = {"HOME": str(folder), "HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=offline, capture_output=True, text=True, timeout=300
    )


def table(card, heading):
    """The cells of the table under a heading, without its head."""
    section = card.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]


def test_the_card_counts_defines_credits_and_says_what_was_left_out(rows, tmp_path):
    rows.crowd(19)
    rows.retract(rows.post("retracted", "spam"))
    rows.profile("bot", "bot")
    rows.label(rows.post("edited"), cid="earlier")
    rows.post("unlabeled")
    rows.post("private", "spam")
    rows.profile("private", "bot", self_labels=["!no-unauthenticated"])
    for gone in ("app.bsky.feed.post/1", "app.bsky.feed.post/2", "app.bsky.graph.list/1"):
        rows.label(f"at://{did('gone')}/{gone}")
    rows.add("labelers", did=LABELER, handle="labeler.test", handle_verified=True)
    rows.add("label_definitions", src=LABELER, val="spam", name="Spam", severity="alert", description="Unwanted")

    rows.export("shares := [1, 0, 0]")

    card, posts = (tmp_path / "dataset/README.md").read_text(), rows.read().values()
    positives = [str(sum(row["split"] == split and row["labels"] == ["spam"] for row in posts)) for split in SPLITS]
    assert table(card, "Labels") == [["posts", "spam", *positives, "1"], ["profiles", "bot", "1", "0", "0", "0"]]
    assert [line[3] for line in table(card, "Splits")] == ["20", "0", "0", "1", "0", "0"]
    assert table(card, "Definitions") == [["bot", LABELER, "", "", ""], ["spam", LABELER, "Spam", "alert", "Unwanted"]]
    assert table(card, "Labelers") == [[LABELER, "labeler.test", "21"]]
    reasons = {"not stored": "200", "neither a post": "001", "Never": "100", "logged-out": "110", "changed": "100"}
    for (reason, *counts), (words, wanted) in zip(table(card, "Left out"), reasons.items(), strict=True):
        assert words in reason and counts == list(wanted)
    assert "another classifier's output" in card


def test_the_card_credits_a_labeler_whose_labels_are_only_on_the_authors(rows, tmp_path):
    for name in ("one", "two"):
        rows.post(name, "spam", author="author")
    rows.label(did("author"), "bot", src=did("other"))

    assert rows.exported("account_labels") == {"one": ["bot"], "two": ["bot"]}

    card = (tmp_path / "dataset/README.md").read_text()
    assert table(card, "Labelers") == [[LABELER, "", "2"], [did("other"), "", "2"]]
    assert [line[:2] for line in table(card, "Definitions")] == [["bot", did("other")], ["spam", LABELER]]


def test_captured_text_stays_text_in_the_card(rows, tmp_path):
    odd = "a|b\n---\n# c: <script>`d`</script> ![e](https://example.test/e) \\"
    rows.post("one", odd)
    rows.add("label_definitions", src=LABELER, val=odd, name=odd, severity=odd, description=odd)
    rows.add("labelers", did=LABELER, handle=odd, handle_verified=True)

    rows.export()

    card = (tmp_path / "dataset/README.md").read_text()
    shown = r"a&#124;b --- # c: &lt;script&gt;\`d\`&lt;/script&gt; !\[e\](https\://example.test/e) \\"
    assert table(card, "Definitions") == [[shown, LABELER, shown, shown, shown]]
    assert "<script" not in card and "example.test" not in card.replace(shown, "")
    _, front_matter, _ = re.split(r"(?m)^---$", card)
    assert [config["config_name"] for config in yaml.safe_load(front_matter)["configs"]] == ["posts"]


def test_datasets_and_pandas_load_it_even_with_empty_splits(rows, tmp_path):
    rows.picture(rows.post("picture", "spam", langs="7", tags=[1, None, {}]), digest(1), alt="a picture")
    result = rows.export("shares := [0.999, 0, 0.001]", path="tiny")
    rows.crowd(99)
    for number in range(80):
        rows.profile(f"bot{number}", "bot")
    written = rows.export(path="whole")

    done = run(tmp_path, "-c", LOAD, "tiny", "whole")

    assert done.returncode == 0, done.stderr
    tiny, whole = map(json.loads, done.stdout.splitlines())
    assert tiny == {"sizes": {"default": {"train": 1}, "posts": {"train": 1}}, "labels": ["spam"], "pandas": [1, 0]}
    assert "No posts fell to test" in result["posts", "test"]["warning"]
    posts, profiles = ({split: written[kind, split]["subjects"] for split in SPLITS} for kind in ("posts", "profiles"))
    assert whole["sizes"] == {"default": posts, "posts": posts, "profiles": profiles}
    assert whole["pandas"] == [100, 80]


def test_the_example_learns_a_synthetic_label(rows, tmp_path):
    chance, plain = random.Random(1), [f"word{number}" for number in range(200)]
    for number in range(600):
        telling = chance.sample(["prize", "claim", "winner", "free", "offer"], 3) if number % 3 == 0 else []
        rows.post(f"post{number}", *(["spam"] if telling else []), text=" ".join(chance.sample(plain, 8) + telling))
    rows.export("presumed_negatives := true")

    done, refused = (run(tmp_path, ROOT / "examples/train_classifier.py", "dataset", val) for val in ("spam", "rude"))

    assert done.returncode == 0, done.stderr
    [f1] = re.findall(r"F1 (\S+) on \d+ test posts", done.stdout)
    assert float(f1) > 0.85
    assert refused.returncode == 1 and "with and without 'rude'" in refused.stderr


def test_an_export_of_nothing_says_so(rows, tmp_path):
    result = rows.export()

    assert "Nothing was exported" in result["posts", "train"]["warning"]
    assert set(contents(tmp_path / "dataset")) == FILES


def test_it_overwrites_only_when_asked_and_only_an_export(rows, db, tmp_path):
    rows.post("first", "spam")
    rows.export()
    before = contents(tmp_path / "dataset")
    rows.post("second", "spam")
    rows.store()
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/README.md").write_text("not an export")

    assert "overwrite" in db.error("CALL skywatch_export('dataset')")
    assert contents(tmp_path / "dataset") == before
    assert "mine" in db.error("CALL skywatch_export('mine', overwrite := true)")
    assert contents(tmp_path / "mine") == {"README.md": b"not an export"}
    assert set(rows.exported("uri")) == {"first", "second"}


def test_an_export_that_fails_halfway_changes_nothing(rows, db, tmp_path):
    rows.post("first", "spam")
    rows.export(path="out/dataset")
    before = contents(tmp_path / "out")
    # Only the profiles' files read this column, and they are written after the posts'.
    db.sql("ALTER TABLE profiles RENAME handle TO missing")

    for path in ("out/dataset", "out/new"):
        assert "handle" in db.error(f"CALL skywatch_export('{path}', overwrite := true)")

    assert contents(tmp_path / "out") == before
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["dataset"]


def test_s3_gets_the_same_files(shell, bucket, tmp_path):
    rows, url = Rows(shell(AWS_ENDPOINT_URL=bucket.server.url)), f"s3://{bucket.name}/sets/one"
    rows.crowd(20)
    rows.export()

    result = rows.export(path=url)

    assert bucket.objects() == {f"sets/one/{name}": data for name, data in contents(tmp_path / "dataset").items()}
    assert result["posts", "test"]["path"] == f"{url}/posts/test.parquet"
    assert "overwrite" in rows.db.error(f"CALL skywatch_export('{url}')")


def test_an_upload_that_fails_leaves_no_parts_on_s3(shell, bucket):
    rows = Rows(shell(AWS_ENDPOINT_URL=bucket.server.url))
    rows.post("large", "spam")
    rows.store()
    rows.db.sql("UPDATE posts SET text = (SELECT string_agg(sha256(n::VARCHAR), '') FROM range(400000) AS numbers(n))")
    bucket.server.refusals["PUT", "partNumber=2"] = ("403 Forbidden", b"")

    assert "partNumber=2" in rows.db.error(f"CALL skywatch_export('s3://{bucket.name}/set')")

    assert (bucket.unfinished(), bucket.objects()) == ([], {})
