"""Damaged and unusual pictures that viewers show, against Python's imagehash and pdqhash."""

import io
import random

import pytest
from PIL import Image

from images.make_corpus import describe
from images.odd_files import mendable_files, odd_files
from support.duck import quote
from support.media import hydrate, picture_post

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def hashes_of(db, folder, files):
    folder.mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    columns = "parse_filename(filename) AS name, skywatch_phash(content) AS phash, skywatch_pdq(content) AS pdq"
    return {row.pop("name"): row for row in db.sql(f"SELECT {columns} FROM read_blob({quote(folder / '*')})")}


def reference(content):
    return {name: value for name, value in describe(content).items() if name in ("phash", "pdq")}


@pytest.mark.parametrize("seed", [1, 2])
def test_what_pillow_opens_gets_the_toolkits_hashes(db, tmp_path, seed):
    files = odd_files(seed)

    found = hashes_of(db, tmp_path / "odd", files)

    assert len(found) > 150
    assert {name: found[name] for name, content in files.items() if found[name] != reference(content)} == {}


def test_damage_beside_whole_pixels_gets_the_sound_files_hashes(db, tmp_path):
    pairs = mendable_files(1)

    found = hashes_of(db, tmp_path / "odd", {name: damaged for name, (damaged, _) in pairs.items()})

    assert found == {name: reference(sound) for name, (_, sound) in pairs.items()}


@pytest.mark.parametrize("name", ["wrong CRC of the pixels.png", "a stray zero.gif", "grid.avif", "top down.bmp"])
def test_a_capture_hashes_them_too(db, net, name):
    content = odd_files(1)[name]
    expected = describe(content)
    del expected["ahash"]

    hydrate(db, picture_post(net, content, mime="application/octet-stream")[0])

    assert db.sql(f"SELECT {', '.join(expected)}, error FROM blobs") == [expected | {"error": None}]


def test_further_damage_neither_crashes_nor_prints(db, tmp_path):
    damage, files = random.Random(1), {}
    for name, whole in odd_files(1).items():
        for number in range(5):
            content = bytearray(whole)
            content[damage.randrange(damage.choice([60, len(content)]))] ^= 1 << damage.randrange(8)
            files[f"{number} {name}"] = bytes(content)

    found = hashes_of(db, tmp_path / "damaged", files)

    assert {(row["phash"] is None, row["pdq"] is None) for row in found.values()} == {(True, True), (False, False)}


def test_a_png_whose_last_rows_take_very_few_bytes_is_whole(db, tmp_path):
    files = {}
    for seed in range(12):
        grid = Image.frombytes("RGB", (8, 8), random.Random(seed).randbytes(8 * 8 * 3))
        grid.resize((128, 128), Image.Resampling.NEAREST).save(file := io.BytesIO(), "PNG")
        files[f"{seed}.png"] = file.getvalue()

    found = hashes_of(db, tmp_path / "flat", files)

    assert {name: row["pdq"] for name, row in found.items()} == {name: reference(files[name])["pdq"] for name in files}
