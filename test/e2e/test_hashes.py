"""Image hashes, against Python's imagehash and pdqhash."""

import io
import random
import struct

import pytest
from PIL import Image

from support.corpus import corpus
from support.duck import quote
from support.media import cid_of, hydrate, picture_post, sha256
from support.pictures import png, png_of
from support.reference_hashes import reference_phash
from support.simnet import images

# Pillow clips 16-bit grey to white, which is not worth matching.
UNMATCHED = "grey16_0.png"
SCALARS = "skywatch_phash(content) AS phash, skywatch_pdq(content) AS pdq, skywatch_ahash(content) AS ahash"
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "AVIF", "BMP")


def encoded(kind, **options):
    buffer = io.BytesIO()
    Image.open(io.BytesIO(png(kind))).save(buffer, kind, **options)
    return buffer.getvalue()


def bits_apart(left, right):
    return (int(left, 16) ^ int(right, 16)).bit_count()


def differences(found, expected, columns):
    assert found.keys() == expected.keys()
    pairs = ((name, column) for name in expected for column in columns if name != UNMATCHED)
    return {(name, c): (found[name][c], expected[name][c]) for name, c in pairs if found[name][c] != expected[name][c]}


def scalars_of(db, folder):
    source = f"read_blob({quote(folder / '*')}) WHERE filename NOT LIKE '%.json'"
    return {row.pop("name"): row for row in db.sql(f"SELECT parse_filename(filename) AS name, {SCALARS} FROM {source}")}


def captured(db, net, labeler, contents, mime="image/jpeg"):
    """The row in `blobs` of each named content."""
    author = net.account()
    items = [{"image": net.blob(author, content, mime), "alt": name} for name, content in contents.items()]
    labeler.labels(
        [{**net.post(author, embed=images(item["image"], alt=item["alt"])), "val": "spam"} for item in items]
    )
    db.capture(labeler)
    return {row["alt"]: row for row in db.sql("FROM blobs")}


def test_the_scalars_equal_the_reference_toolkits(db):
    folder, expected = corpus(1)

    found = scalars_of(db, folder)

    assert len(found) > 60
    assert differences(found, expected, ["phash", "pdq"]) == {}
    assert None not in found[UNMATCHED].values()
    # image_hasher rounds the mean down and counts ties as bright, which shows most in flat pictures.
    photos = [name for name in expected if name != UNMATCHED and not name.startswith("degenerate")]
    distances = [bits_apart(found[name]["ahash"], expected[name]["ahash"]) for name in photos]
    assert max(distances) <= 12
    assert sum(distances) <= 2 * len(distances)


def test_captured_hashes_quality_and_size_equal_the_reference_toolkits(db, net, labeler):
    folder, expected = corpus(2)

    found = captured(db, net, labeler, {name: folder / name for name in expected})

    assert differences(found, expected, ["phash", "pdq", "pdq_quality", "width", "height"]) == {}
    assert differences(found, scalars_of(db, folder), ["ahash"]) == {}
    assert {name: (row["sha256"], row["size"]) for name, row in found.items()} == {
        name: (sha256((folder / name).read_bytes()), (folder / name).stat().st_size) for name in expected
    }


def test_link_thumbnails_avatars_and_banners_are_hashed_too(db, net, labeler):
    author = net.account()
    thumb, avatar, banner = (net.blob(author, png(name)) for name in ("thumb", "avatar", "banner"))
    link = {"$type": "app.bsky.embed.external", "external": {"uri": "https://example.test", "thumb": thumb}}
    net.profile(author, avatar=avatar, banner=banner)
    labeler.label(net.post(author, embed=link))
    labeler.label(author)

    db.capture(labeler)

    columns = "blob_cid, phash, len(pdq), len(ahash), pdq_quality, width, height"
    rows = db.rows(f"SELECT 'thumb', {columns} FROM blobs UNION ALL SELECT blob_type, {columns} FROM profile_blobs")
    assert sorted(rows) == [
        (name, cid_of(blob), reference_phash(png(name)), 64, 16, 100, 128, 128)
        for name, blob in [("avatar", avatar), ("banner", banner), ("thumb", thumb)]
    ]


@pytest.mark.parametrize("declared", ["image/png", "video/mp4", "application/octet-stream"])
def test_the_format_is_told_from_the_bytes(db, net, labeler, declared):
    contents = {kind: encoded(kind) for kind in FORMATS}

    found = captured(db, net, labeler, contents, declared)

    assert {kind: (row["phash"], row["error"]) for kind, row in found.items()} == {
        kind: (reference_phash(content), None) for kind, content in contents.items()
    }


@pytest.mark.parametrize("options", [{}, {"transparency": 63}])
def test_a_gif_whose_first_frame_leaves_part_of_the_screen_bare_equals_the_reference(db, options):
    buffer = io.BytesIO()
    Image.open(io.BytesIO(png(1))).quantize(64).save(buffer, "GIF", optimize=False, **options)
    gif = buffer.getvalue()
    content = gif[:6] + struct.pack("<HH", 200, 160) + gif[10:]

    assert db.value(f"SELECT skywatch_phash(unhex('{content.hex()}'))") == reference_phash(content)


def spoiled():
    """Contents that give no hash, by name, each with the words that its error must hold."""
    cases = {"empty": (b"", "not a JPEG"), "text": (b"<svg>synthetic</svg>", "not a JPEG")}
    for kind in FORMATS:
        whole = encoded(kind)
        cases[f"cut {kind}"] = (whole[: len(whole) * 2 // 3], "cannot decode")
        cases[f"only the start of {kind}"] = (whole[:16], "cannot decode")
    progressive, jpeg, gif = encoded("JPEG", progressive=True), encoded("JPEG"), encoded("GIF")
    cases["cut progressive"] = (progressive[: len(progressive) * 2 // 3], "cannot decode")
    size_at, huge = jpeg.index(b"\xff\xc0") + 5, "60000x60000 is over the limit"
    cases["JPEG bomb"] = (jpeg[:size_at] + struct.pack(">HH", 60000, 60000) + jpeg[size_at + 4 :], huge)
    cases["GIF bomb"] = (gif[:6] + struct.pack("<HH", 60000, 60000) + gif[10:], huge)
    cases["PNG bomb"] = (png_of(60000, 60000, bytes(1000)), huge)
    # A lossless WebP holds its width and height, less one, in 14 bits each.
    webp = encoded("WEBP", lossless=True)
    cases["WebP bomb"] = (webp[:21] + struct.pack("<I", 15999 | 15999 << 14) + webp[25:], "16000x16000 is over")
    avif, bmp = encoded("AVIF"), encoded("BMP")
    size_at = avif.index(b"ispe") + 8
    cases["AVIF bomb"] = (avif[:size_at] + struct.pack(">II", 60000, 60000) + avif[size_at + 8 :], huge)
    cases["BMP bomb"] = (bmp[:18] + struct.pack("<II", 60000, 60000) + bmp[26:], huge)
    cases["HEIC"] = (avif.replace(b"av01", b"hvc1"), "not an AVIF")
    return cases


def test_an_image_that_cannot_be_decoded_keeps_its_sha256_and_says_why(db, net, labeler):
    cases = spoiled()

    found = captured(db, net, labeler, {name: content for name, (content, _) in cases.items()})

    for name, (content, words) in cases.items():
        row = found[name]
        assert (row["sha256"], row["phash"], row["pdq"], row["ahash"]) == (sha256(content), None, None, None), name
        assert words in row["error"], name
    assert db.count("blob_queue") == 0


@pytest.mark.both_versions
def test_the_scalars_give_null_for_what_cannot_be_decoded(db, tmp_path):
    folder, nulls = tmp_path / "spoiled", {"phash": None, "pdq": None, "ahash": None}
    folder.mkdir()
    for name, (content, _) in spoiled().items():
        (folder / name).write_bytes(content)

    assert scalars_of(db, folder) == dict.fromkeys(spoiled(), nulls)
    assert db.sql(f"SELECT {SCALARS} FROM (SELECT NULL::BLOB AS content)") == [nulls]


def test_randomly_damaged_images_neither_crash_nor_print(db, tmp_path):
    folder, damage = tmp_path / "damaged", random.Random(4)
    folder.mkdir()
    for kind in FORMATS:
        whole = encoded(kind)
        for number in range(100):
            content = bytearray(whole)
            for _ in range(3):
                content[damage.randrange(len(content))] = damage.randrange(256)
            (folder / f"{kind}{number}").write_bytes(content)

    found = scalars_of(db, folder)

    assert len(found) == 100 * len(FORMATS)
    assert {tuple(value is None for value in row.values()) for row in found.values()} == {(True,) * 3, (False,) * 3}


def test_an_image_that_many_posts_share_is_downloaded_once(db, net):
    for _ in range(3):
        hydrate(db, picture_post(net, png(1))[0])

    assert db.column("SELECT phash FROM blobs") == [reference_phash(png(1))] * 3
    assert len(net.requests("getBlob")) == 1


@pytest.mark.both_versions
def test_hamming_counts_the_bits_that_differ(db):
    draw = random.Random(1)
    pairs = [(draw.randbytes(size).hex(), draw.randbytes(size).hex().upper()) for size in (8, 32) * 20]
    pairs += [("0" * 16, "0" * 16), ("0" * 64, "f" * 64)]

    found = db.column(f"SELECT skywatch_hamming(a, b) FROM (VALUES {', '.join(map(str, pairs))}) AS pairs(a, b)")

    assert found == [bits_apart(*pair) for pair in pairs]
    assert db.rows("SELECT skywatch_hamming(NULL, 'ff') AS a, skywatch_hamming('ff', NULL) AS b") == [(None, None)]
    assert "16 and 64 hex digits" in db.error("SELECT skywatch_hamming(repeat('0', 16), repeat('0', 64))")
    assert "hex digits" in db.error("SELECT skywatch_hamming('0g', '00')")
