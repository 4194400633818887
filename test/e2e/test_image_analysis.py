"""Images are embedded, and their text is read, while they are in memory for hashing."""

import io
import random
import shutil

import pytest
from PIL import Image, ImageDraw, ImageFont

from support import watching
from support.duck import eventually, quote
from support.export_rows import Rows
from support.media import cid_of, files_in, hydrate, picture_post
from support.onnx_models import image_embedder
from support.pictures import png
from support.ruling import add_rule, hits, uris
from support.simnet import images

BOTH = "SET skywatch_image_models = 'colours'; SET skywatch_ocr = 'true'"
COINS = "array_to_string(image_text, ' ') ILIKE '%free coins%'"


def file_of(picture, kind="PNG"):
    picture.save(file := io.BytesIO(), kind)
    return file.getvalue()


def poster(text, kind="PNG"):
    picture = Image.new("RGB", (640, 160), "white")
    ImageDraw.Draw(picture).text((30, 50), text, fill="black", font=ImageFont.load_default(48))
    return file_of(picture, kind)


def tinted(channel, seed):
    """A grid in which one colour is strong. Each seed hashes far from the others."""
    chance = random.Random(f"{channel} {seed}")
    samples = bytes(chance.randrange(80) + 170 * (index % 3 == channel) for index in range(8 * 8 * 3))
    return file_of(Image.frombytes("RGB", (8, 8), samples).resize((128, 128), Image.Resampling.NEAREST))


def labeled(net, labeler, content, author=None):
    post, cid = picture_post(net, content, author)
    labeler.label(post)
    return post, cid


def made(db):
    return db.count("image_embeddings"), db.count("image_texts")


def stand_in(folder, body):
    """A folder for the PATH with a `tesseract` that has English, and runs `body` for an image."""
    folder.mkdir()
    (folder / "tesseract").write_text(f'#!/bin/sh\n[ "$1" = --list-langs ] && printf "List\\neng\\n" && exit\n{body}\n')
    (folder / "tesseract").chmod(0o755)
    return folder


@pytest.fixture
def with_model(shell, tmp_path):
    """Opens a CLI whose database has the embedder `colours`."""

    def open_shell(**settings):
        db = shell(**settings)
        (tmp_path / "colours").mkdir()
        db.sql(f"CALL skywatch_add_model('colours', {quote(image_embedder(tmp_path / 'colours'))})")
        return db

    return open_shell


@pytest.mark.both_versions
def test_each_image_is_embedded_and_read_once_and_its_text_is_exported(with_model, net, labeler, author, tmp_path):
    db = with_model(SKYWATCH_IMAGE_MODELS="Colours, colours", SKYWATCH_OCR="eng")
    (tmp_path / "poster.webp").write_bytes(content := poster("FREE COINS", "WEBP"))
    (first, cid), (copy, _) = (labeled(net, labeler, content) for _ in range(2))
    (blank, _), (broken, _) = labeled(net, labeler, poster("")), labeled(net, labeler, b"no image")
    net.profile(author, avatar=net.blob(author, poster("FOLLOW ME")))
    labeler.label(author)

    db.capture(labeler)

    assert db.column("SELECT text FROM image_texts ORDER BY text") == ["", "FOLLOW ME", "FREE COINS"]
    assert made(db) == (3, 3)
    same = "embedding = skywatch_embed('colours', content) AND model_version = (SELECT version FROM models)"
    assert db.count(f"image_embeddings, read_blob('poster.webp') WHERE blob_cid = '{cid}' AND {same}") == 1
    net.clear_requests()
    db.sql("CALL skywatch_hydrate()")
    hydrate(db, first)
    assert (made(db), net.requests("getBlob")) == ((3, 3), [])
    (rows := Rows(db)).export()
    exported = {row["uri"]: row["image_text"] for row in rows.read().values()}
    assert [exported[uri] for uri in uris(first, copy, blank, broken)] == [["FREE COINS"], ["FREE COINS"], [], []]
    assert [row["image_text"] for row in rows.read("profiles").values()] == [["FOLLOW ME"]]
    for kind in ("posts", "profiles"):
        assert db.column(f"SELECT column_name FROM (DESCRIBE FROM 'dataset/{kind}/train.parquet')")[-1] == "image_text"


def test_an_image_classifier_is_trained_and_run_with_no_picture_kept(with_model, net, labeler, firehose, tmp_path):
    db = with_model(SKYWATCH_IMAGE_MODELS="colours")
    for seed in range(24):
        for channel, val in ((0, "red"), (2, "blue")):
            did = net.account()
            labeler.label(net.post(did, "", embed=images(net.blob(did, tinted(channel, seed)))), val)
    db.capture(labeler)

    [row] = db.sql("FROM skywatch_train('red', label := 'red', features := 'colours', other_label_negatives := true)")
    add_rule(db, "red", "scores.red > 0.5")
    watching.start(db, firehose)
    eventually(lambda: watching.status(db)["state"] == "live")
    _, (red, _) = (picture_post(net, tinted(channel, "new")) for channel in (2, 0))

    assert (row["examples"], row["positives"]) == (48, 24)
    assert eventually(lambda: hits(db, "red")) == uris(red)
    db.sql("CALL skywatch_stop()")
    assert [name for name, content in files_in(tmp_path).items() if b"\x89PNG" in content] == []


def test_earlier_images_are_filled_in_but_not_those_of_a_takedown(with_model, net, labeler, author):
    db = with_model()
    (named, _), (_, later), (down, _) = (labeled(net, labeler, png(number)) for number in range(3))
    _, gone = labeled(net, labeler, png("gone"), author)
    labeler.label(down, "!takedown")
    db.capture(labeler)
    net.delete_blob(author, {"ref": {"$link": gone}})
    net.clear_requests()
    db.sql(BOTH)

    hydrate(db, named)
    assert made(db) == (1, 1)
    assert db.rows("CALL skywatch_hydrate()") == [("blob_hashed", 1), ("blob_not_found", 1)]

    assert (made(db), db.count(f"image_texts WHERE blob_cid = '{later}'")) == ((2, 2), 1)
    assert (len(net.requests("getBlob")), db.count("blobs WHERE pdq NOTNULL")) == (3, 4)
    assert db.rows("CALL skywatch_hydrate()") == []


def test_a_kept_copy_is_read_instead_of_a_download(with_model, net, labeler):
    db = with_model(HYDRATE_BLOBS="true")
    labeled(net, labeler, poster("FREE COINS"))
    db.capture(labeler)
    net.clear_requests()
    db.sql(BOTH)

    db.sql("CALL skywatch_hydrate()")

    assert (made(db), net.requests("getBlob")) == ((1, 1), [])
    assert db.rows("SELECT state, text FROM blobs JOIN image_texts USING (blob_cid)") == [("stored", "FREE COINS")]


def test_a_job_without_the_settings_does_what_another_job_wants(with_model, net, labeler, firehose):
    db = with_model()
    db.start(labeler)
    db.sql(BOTH)
    watching.start(db, firehose)
    eventually(lambda: watching.status(db)["state"] == "live")

    labeled(net, labeler, png(1))

    eventually(lambda: made(db) == (1, 1))


@pytest.mark.both_versions
def test_both_are_erased_with_the_last_record_that_shows_the_image(with_model, net, labeler):
    db = with_model(SKYWATCH_IMAGE_MODELS="colours", SKYWATCH_OCR="true")
    (first, _), (copy, _), (deleted, _) = (labeled(net, labeler, png(number)) for number in (1, 1, 2))
    db.capture(labeler)

    db.sql(f"CALL skywatch_forget({quote(first['uri'])})")
    assert made(db) == (2, 2)
    db.sql(f"CALL skywatch_forget({quote(copy['uri'])})")
    assert made(db) == (1, 1)
    net.delete(deleted)
    db.sql("CALL skywatch_recheck(erase := true)")
    assert made(db) == (0, 0)


def test_nothing_is_stored_of_an_image_that_is_forgotten_while_it_is_read(with_model, net, labeler, tmp_path):
    began, go = tmp_path / "began", tmp_path / "go"
    body = f': >"{began}"; until [ -e "{go}" ]; do {shutil.which("sleep")} 0.05; done; echo words'
    db = with_model(SKYWATCH_IMAGE_MODELS="colours", SKYWATCH_OCR="true", PATH=stand_in(tmp_path / "bin", body))
    post, _ = labeled(net, labeler, png(1))
    db.start(labeler)
    try:
        eventually(began.exists)
        db.sql(f"CALL skywatch_forget({quote(post['uri'])})")
    finally:
        go.touch()
    _, other = labeled(net, labeler, png(2))

    eventually(lambda: db.count(f"image_texts WHERE blob_cid = '{other}'"))
    db.sql("CALL skywatch_hydrate()")
    assert made(db) == (1, 1)


def test_a_failure_loses_no_hashes_and_the_program_sees_no_secret(shell, net, labeler, tmp_path):
    path = stand_in(tmp_path / "bin", f'export -p >"{tmp_path}/seen"; exit 3')
    db = shell(SKYWATCH_OCR="true", PATH=path, AWS_SECRET_ACCESS_KEY="hush")
    # It is more than a pipe holds, and the program reads none of it.
    labeled(net, labeler, png(1, side=512))

    [status] = db.capture(labeler)

    assert "tesseract failed" in status["message"]
    assert (db.count("blobs WHERE state = 'hashed' AND pdq NOTNULL"), db.count("image_texts")) == (1, 0)
    seen = (tmp_path / "seen").read_text()
    assert ("OMP_THREAD_LIMIT" in seen, "hush" in seen) == (True, False)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"SKYWATCH_IMAGE_MODELS": "colors"}, ["SKYWATCH_IMAGE_MODELS", "there is no model", "colors"]),
        ({"SKYWATCH_OCR": "eng+xyz"}, ["SKYWATCH_OCR", "the language xyz", "eng"]),
        ({"SKYWATCH_OCR": "--help"}, ["SKYWATCH_OCR", "eng+deu"]),
        ({"SKYWATCH_OCR": "true", "PATH": "/nowhere"}, ["tesseract is not on the PATH"]),
        ({"SKYWATCH_OCR": "true", "SKYWATCH_HASH_IMAGES": "false"}, ["SKYWATCH_OCR", "SKYWATCH_HASH_IMAGES"]),
    ],
)
def test_what_cannot_be_done_is_an_error_at_the_start(shell, labeler, settings, words):
    error = shell(**settings).error(f"CALL skywatch_capture({quote(labeler.url)})")

    assert [word for word in words if word not in error] == []


def test_a_rule_reads_the_text_of_new_images_and_stores_none(shell, net, firehose, author):
    db = shell(SKYWATCH_OCR="true")
    assert "SKYWATCH_OCR" not in add_rule(db, "coins", COINS)["message"]
    add_rule(db, "wordless", "len(image_text) = 0")
    add_rule(db, "unknown", "image_text IS NULL")
    coins, blank, gone = (net.blob(author, poster(text)) for text in ("Free coins", "", "Gone"))
    posts = [net.post(author, embed=images(*blobs)) for blobs in ((gone, coins), (blank,), (gone,))]
    net.delete_blob(author, gone)

    watching.watch(db, firehose, watching.START)

    assert [hits(db, rule) for rule in ("coins", "wordless", "unknown")] == [uris(post) for post in posts]
    assert db.count("image_texts") == 0


def test_with_the_setting_off_a_rule_gets_a_warning_and_has_the_stored_text(db, net, labeler, firehose, author):
    blob = net.blob(author, poster("Free coins"))
    labeler.label(post := net.post(author, embed=images(blob)))
    db.sql("SET skywatch_ocr = 'eng'")
    db.capture(labeler)
    db.sql("RESET skywatch_ocr")
    picture_post(net, poster("More free coins"))
    net.clear_requests()

    assert "SKYWATCH_OCR is off" in add_rule(db, "coins", COINS)["message"]
    watching.watch(db, firehose, watching.START)

    assert db.value("SELECT matched FROM skywatch_backtest('coins')") == 1
    assert (hits(db, "coins"), net.requests("getBlob")) == (uris(post), [])
    assert db.column("SELECT blob_cid FROM image_texts") == [cid_of(blob)]
