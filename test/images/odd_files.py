"""Damaged and unusual image files of the kinds that careless writers, editors and downloads leave behind.

Each function yields names with their bytes, which depend only on the seed and the Pillow build.
"""

import io
import struct
import zlib

import numpy as np
from PIL import Image

WIDTH, HEIGHT = 131, 97
# For each pass of an interlaced PNG: its first column and row, and the steps between them.
ADAM7 = ((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2))
GREY, RGB, INDEXED, GREY_ALPHA, RGBA = 0, 2, 3, 4, 6
JUNK = b"synthetic junk"


def picture(seed, mode="RGB", size=(WIDTH, HEIGHT)):
    """Soft blotches of colour. Their alpha varies, and is zero in places."""
    blotches = np.random.default_rng(seed).integers(0, 256, (12, 12, 4), dtype=np.uint8)
    bands = [Image.fromarray(blotches[..., band]).resize(size, Image.BICUBIC) for band in range(4)]
    bands[3] = bands[3].point(lambda value: max(0, 2 * value - 160))
    return Image.merge(mode, bands) if mode in ("RGBA", "CMYK") else Image.merge("RGB", bands[:3]).convert(mode)


def encode(image, kind, **options):
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def animate(image, kind, **options):
    return encode(image, kind, save_all=True, append_images=[image.rotate(180)], **options)


def patch(data, at, new):
    return data[:at] + new + data[at + len(new) :]


def insert(data, at, new):
    return data[:at] + new + data[at:]


def png_chunk(name, body=b""):
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def png_rows(samples, depth):
    if depth >= 8:
        return b"".join(b"\0" + row.astype(f">u{depth // 8}").tobytes() for row in samples)
    bits = (np.unpackbits(row.astype(np.uint8).reshape(-1, 1), axis=1)[:, -depth:] for row in samples)
    return b"".join(b"\0" + np.packbits(row).tobytes() for row in bits)


def png_file(samples, colour, depth=8, *, interlaced=False, before=b"", data=None):
    """`before` goes before the pixels, and `data` turns their rows into chunks."""
    height, width = samples.shape[:2]
    passes = [samples[top::down, left::across] for left, top, across, down in ADAM7] if interlaced else [samples]
    rows = b"".join(png_rows(part, depth) for part in passes if part.size)
    header = png_chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, colour, 0, 0, interlaced))
    return b"\x89PNG\r\n\x1a\n" + header + before + (data or deflated)(rows) + png_chunk(b"IEND")


def deflated(rows, change=bytes):
    return png_chunk(b"IDAT", change(zlib.compress(rows)))


def in_small_chunks(rows):
    data = zlib.compress(rows)
    return b"".join(png_chunk(b"IDAT") + png_chunk(b"IDAT", data[at : at + 99]) for at in range(0, len(data), 99))


def unfinished(rows):
    deflater = zlib.compressobj()
    return png_chunk(b"IDAT", deflater.compress(rows) + deflater.flush(zlib.Z_SYNC_FLUSH))


def pngs(seed):
    rgba, noise = np.asarray(picture(seed, "RGBA")).astype(np.uint16), np.random.default_rng(seed)
    rgb, grey, deep = rgba[..., :3], rgba[..., 0], rgba * 256 + noise.integers(0, 256, rgba.shape)
    colours = noise.bytes(768)
    for interlaced in (False, True):
        suffix = " interlaced" * interlaced
        for depth in (1, 2, 4, 8):
            samples, palette = grey >> (8 - depth), png_chunk(b"PLTE", colours[: 3 << depth])
            yield f"grey {depth}{suffix}", png_file(samples, GREY, depth, interlaced=interlaced)
            yield f"palette {depth}{suffix}", png_file(samples, INDEXED, depth, interlaced=interlaced, before=palette)
        for colour, channels in ((GREY_ALPHA, 2), (RGB, 3), (RGBA, 4)):
            for depth, samples in ((8, rgba), (16, deep)):
                content = png_file(samples[..., :channels], colour, depth, interlaced=interlaced)
                yield f"{channels} channels of {depth}{suffix}", content
        whole = png_file(rgb, RGB, interlaced=interlaced)
        yield f"wrong CRC of the pixels{suffix}", patch(whole, len(whole) - 16, b"oops")
        yield f"wrong CRC of the end{suffix}", whole[:-4] + b"oops"
        yield f"trailing data{suffix}", whole + JUNK
        yield f"junk for an end{suffix}", whole[:-12] + bytes(30)
        for count in (1, 12, 14, 16, 20):
            yield f"without its last {count} bytes{suffix}", whole[:-count]
        for name, pack in {
            "no Adler": lambda rows: deflated(rows, lambda data: data[:-4]),
            "junk after the Adler": lambda rows: deflated(rows, lambda data: data + JUNK),
            "too many rows": lambda rows: deflated(rows * 2),
            "small and empty chunks": in_small_chunks,
            "no last block": unfinished,
            "a stray chunk of pixels": lambda rows: deflated(rows) + png_chunk(b"tEXt", b"a\0b") + deflated(b""),
        }.items():
            yield name + suffix, png_file(rgb, RGB, interlaced=interlaced, data=pack)
    yield "interlaced and tiny", png_file(rgb[:7, :3], RGB, interlaced=True)
    yield "too few rows", png_file(rgb, RGB, data=lambda rows: deflated(rows[: len(rows) // HEIGHT * 80]))
    for name, chunks in {
        "unknown chunk": png_chunk(b"abCd", JUNK),
        "unknown critical chunk": png_chunk(b"ABCD", JUNK),
        "broken profile": png_chunk(b"iCCP", b"name\0\0" + JUNK),
        "broken text": png_chunk(b"tEXt", JUNK) + png_chunk(b"zTXt", b"a\0\0" + JUNK) + png_chunk(b"iTXt", b"\xff"),
        "two gammas": png_chunk(b"gAMA", bytes(4)) * 2,
        "wrong lengths": png_chunk(b"sBIT", bytes(9)) + png_chunk(b"bKGD", b"1") + png_chunk(b"pHYs", bytes(12)),
        "transparent colour": png_chunk(b"tRNS", struct.pack(">3H", *rgb[0, 0])),
        "needless palettes": png_chunk(b"PLTE", colours[:10]) * 2,
        "animation of no frames": png_chunk(b"acTL", bytes(8)),
    }.items():
        yield name, png_file(rgb, RGB, before=chunks)
    for name, chunks in {
        "short palette": png_chunk(b"PLTE", colours[:450]),
        "ragged palette": png_chunk(b"PLTE", colours[:451]),
        "palette with alpha": png_chunk(b"PLTE", colours) + png_chunk(b"tRNS", colours[:200]),
        "alpha before the palette": png_chunk(b"tRNS", colours[:200]) + png_chunk(b"PLTE", colours),
    }.items():
        yield name, png_file(grey, INDEXED, before=chunks)
    yield "needless transparent colour", png_file(rgba, RGBA, before=png_chunk(b"tRNS", bytes(6)))
    yield "a chunk before the header", insert(png_file(rgb, RGB), 8, png_chunk(b"tEXt", b"a\0b"))
    yield "animated", animate(picture(seed, "RGBA"), "PNG")
    yield "animated with a still", animate(picture(seed), "PNG", default_image=True)
    yield "animated and cut", animate(picture(seed), "PNG")[:-2000]


def gif_blocks(data, size=255):
    return b"".join(bytes([len(data[at : at + size])]) + data[at : at + size] for at in range(0, len(data), size))


def gif_codes(indices, *end):
    """Nine bits for each index, with a reset before the codes would grow longer."""
    codes = [code for at in range(0, len(indices), 200) for code in (256, *indices[at : at + 200])] + list(end)
    return np.packbits([code >> bit & 1 for code in codes for bit in range(9)], bitorder="little").tobytes()


def gif_file(codes, palette, *, screen=(WIDTH, HEIGHT), at=(0, 0), before=b"", local=b"", block=255):
    def flags(colours):
        return 0x80 | (len(colours) // 6).bit_length() - 1 if colours else 0

    start = b"GIF89a" + struct.pack("<HHBBB", *screen, flags(palette), 5, 0) + palette + before
    frame = b"," + struct.pack("<4HB", *at, WIDTH, HEIGHT, flags(local)) + local
    return start + frame + b"\x08" + gif_blocks(codes, block) + b"\0;"


def gifs(seed):
    indices, palette = picture(seed, "L").tobytes(), np.random.default_rng(seed).bytes(768)
    codes, transparent = gif_codes(indices, 257), b"!\xf9\x04\x01\0\0\x07\0"
    for name, options in {
        "a stray zero": {"before": b"\0"},
        "stray bytes between blocks": {"before": JUNK + transparent + b"\0\0"},
        "unknown extension": {"before": b"!\x42" + gif_blocks(JUNK, 5) + b"\0"},
        "comment and plain text": {"before": b"!\xfe\x03,;!\0!\x01\x0c" + bytes(12) + b"\x02hi\0"},
        "long graphic control": {"before": b"!\xf9\x06\x01\0\0\x07\0\0\0", "at": (9, 9)},
        "unknown disposal": {"before": b"!\xf9\x04\x1c\0\0\0\0"},
        "frame larger than the screen": {"screen": (40, 30)},
        "screen of no size": {"screen": (0, 0)},
        "frame inside the screen": {"screen": (200, 160), "at": (30, 20)},
        "frame over the edge": {"at": (30, 20), "before": transparent},
        "local palette": {"local": palette[::-1]},
        "tiny blocks": {"block": 1},
    }.items():
        yield name, gif_file(codes, palette, **options)
    yield "only a local palette", gif_file(codes, b"", local=palette)
    yield "no palette", gif_file(codes, b"")
    yield "short palette", gif_file(codes, palette[:384])
    yield "short palette of greys", gif_file(codes, bytes(index // 3 for index in range(48)))
    for name, end in {"no end code": (), "too many pixels": (1, 2, 3, 257), "bad code at the end": (511, 511)}.items():
        yield name, gif_file(gif_codes(indices, *end), palette)
    yield "junk after the end code", gif_file(codes + JUNK, palette)
    whole = gif_file(codes, palette)
    yield "no trailer", whole[:-1]
    yield "no last block", whole[:-2]
    yield "junk for a trailer", whole[:-1] + JUNK
    yield "trailing data", whole + JUNK
    for height in (17, 18, 20, 23, HEIGHT):
        yield f"interlaced {height}", encode(picture(seed, size=(WIDTH, height)), "GIF", interlace=True)
    yield "two colours", encode(picture(seed).quantize(2), "GIF")
    yield "animated and cut", animate(picture(seed), "GIF")[:-2000]


def jpeg_segment(marker, body):
    return bytes([0xFF, marker]) + struct.pack(">H", len(body) + 2) + body


def jpegs(seed):
    image = picture(seed)
    for suffix, options in {"": {}, " progressive": {"progressive": True}}.items():
        whole = encode(image, "JPEG", **options)
        tables, scan = whole.index(b"\xff\xdb"), whole.index(b"\xff\xda")
        for name, extra in {
            "junk between markers": JUNK,
            "padding between markers": b"\xff\xff\xff",
            "escaped byte between markers": b"\xff\0",
            "stray restart": b"\xff\xd0",
            "empty comment": jpeg_segment(0xFE, b""),
            "broken EXIF": jpeg_segment(0xE1, b"Exif\0\0" + JUNK),
            "broken profile": jpeg_segment(0xE2, b"ICC_PROFILE\0\x07\x02" + JUNK),
            "thumbnail": jpeg_segment(0xED, encode(picture(seed + 1, size=(16, 16)), "JPEG")),
        }.items():
            yield name + suffix, insert(whole, tables, extra)
        yield f"junk before the scan{suffix}", insert(whole, scan, bytes(7))
        yield f"junk before the end{suffix}", insert(whole, len(whole) - 2, JUNK)
        yield f"trailing data{suffix}", whole + JUNK
        yield f"no JFIF header{suffix}", whole[:2] + whole[tables:]
        yield f"unknown JFIF version{suffix}", patch(whole, 11, b"\x07")
        yield f"CMYK{suffix}", (cmyk := encode(picture(seed, "CMYK"), "JPEG", **options))
        adobe = cmyk.index(b"Adobe")
        yield f"YCCK{suffix}", patch(cmyk, adobe + 11, b"\x02")
        yield f"CMYK without Adobe's marker{suffix}", patch(cmyk, adobe, b"Other")
        yield f"RGB{suffix}", encode(image, "JPEG", keep_rgb=True, **options)
    whole = encode(image, "JPEG")
    yield "zeros for an end", whole[:-2] + bytes(20)
    yield "cut and closed", whole[: len(whole) * 2 // 3] + b"\xff\xd9"
    yield "no Huffman tables", whole[: whole.index(b"\xff\xc4")] + whole[whole.index(b"\xff\xda") :]
    yield "extended", whole.replace(b"\xff\xc0", b"\xff\xc1", 1)
    # Any bytes are valid arithmetic codes. These give a picture, though not the same one.
    yield "arithmetic", whole.replace(b"\xff\xc0", b"\xff\xc9", 1)
    progressive = encode(image, "JPEG", progressive=True)
    yield "without its last scan", progressive[: progressive.rindex(b"\xff\xda")] + b"\xff\xd9"
    yield "wrong restart", encode(image, "JPEG", restart_marker_rows=1).replace(b"\xff\xd2", b"\xff\xd5", 1)
    # Pillow writes no other sampling, but these have as many blocks as one that it does write.
    for subsampling, factors in ((1, 0x12), (2, 0x41), (2, 0x14)):
        square = encode(picture(seed, size=(128, 128)), "JPEG", subsampling=subsampling)
        yield f"sampling {factors:x}", patch(square, square.index(b"\xff\xc0") + 11, bytes([factors]))
    grey = encode(image.convert("L"), "JPEG")
    yield "subsampled grey", patch(grey, grey.index(b"\xff\xc0") + 11, b"\x22")
    yield "two pictures", animate(image, "MPO")


def riff_chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def webp_file(flags, chunks, size=(WIDTH, HEIGHT)):
    header = bytes([flags, 0, 0, 0]) + b"".join((side - 1).to_bytes(3, "little") for side in size)
    return riff_chunk(b"RIFF", b"WEBP" + riff_chunk(b"VP8X", header) + chunks)


def webps(seed):
    animation, xmp, exif, alpha, profile = 2, 4, 8, 16, 32
    for kind, options in {"lossy": {}, "lossless": {"lossless": True}}.items():
        whole = encode(picture(seed), "WEBP", **options)
        pixels, clear = whole[12:], encode(picture(seed, "RGBA"), "WEBP", **options)
        yield f"{kind} with trailing data", whole + JUNK
        yield f"{kind} with padding inside", riff_chunk(b"RIFF", whole[8:] + bytes(8))
        yield f"{kind} with alpha", clear
        yield f"{kind} with flags for missing metadata", webp_file(xmp | exif | profile, pixels)
        yield f"{kind} with a flag for missing alpha", webp_file(alpha, pixels)
        yield f"{kind} with unflagged metadata", webp_file(0, pixels + riff_chunk(b"EXIF", JUNK))
        yield f"{kind} with an unknown chunk", webp_file(0, riff_chunk(b"ABCD", b"odd") + pixels)
        yield f"{kind} animated", animate(picture(seed), "WEBP", **options)
        yield f"{kind} animated with alpha", animate(picture(seed, "RGBA"), "WEBP", **options)
        place = b"".join(number.to_bytes(3, "little") for number in (10, 5, WIDTH - 1, HEIGHT - 1, 100)) + b"\0"
        frame = riff_chunk(b"ANMF", place + clear[30 if kind == "lossy" else 12 :])
        chunks = riff_chunk(b"ANIM", b"\xff\x80\x40\xff\0\0") + frame
        yield f"{kind} blended on a larger canvas", webp_file(animation | alpha, chunks, (200, 160))


def box(name, *parts):
    body = b"".join(parts)
    return struct.pack(">I", len(body) + 8) + name + body


def avif_grid(tiles, size):
    """Pillow cannot write one. Items 1 to 4 are the tiles, two by two, and item 5 is their grid."""

    def box_in(file, name):
        at = file.index(name) - 4
        return file[at : at + int.from_bytes(file[at : at + 4], "big")]

    def start(offset):
        ends = np.cumsum([offset, *map(len, items)])
        places = (struct.pack(">3H2I", n + 1, 0, 1, ends[n], len(item)) for n, item in enumerate(items))
        kinds = (box(b"infe", struct.pack(">B3xHH", 2, n + 1, 0), kind, b"\0") for n, kind in enumerate(types))
        properties = [box_in(tiles[0], name) for name in (b"ispe", b"av1C", b"pixi", b"colr")]
        links = b"".join(struct.pack(">H", n) + b"\x04\x01\x82\x03\x04" for n in range(1, 5))
        return box_in(tiles[0], b"ftyp") + box(
            b"meta",
            bytes(4),
            box_in(tiles[0], b"hdlr"),
            box(b"pitm", struct.pack(">IH", 0, 5)),
            box(b"iloc", struct.pack(">IBBH", 0, 0x44, 0, 5), *places),
            box(b"iinf", struct.pack(">IH", 0, 5), *kinds),
            box(b"iref", bytes(4), box(b"dimg", struct.pack(">6H", 5, 4, 1, 2, 3, 4))),
            box(
                b"iprp",
                box(b"ipco", *properties, box(b"ispe", struct.pack(">3I", 0, *size))),
                box(b"ipma", struct.pack(">2I", 0, 5), links, b"\0\x05\x03\x05\x03\x04"),
            ),
        )

    items = [box_in(tile, b"mdat")[8:] for tile in tiles] + [struct.pack(">4B2H", 0, 0, 1, 1, *size)]
    types = [b"av01"] * 4 + [b"grid"]
    return start(len(start(0)) + 8) + box(b"mdat", *items)


def avifs(seed):
    def avif(image, **options):
        return encode(image, "AVIF", speed=9, **options)

    for extent in ("full", "limited"):
        for sampling in ("4:2:0", "4:2:2", "4:4:4", "4:0:0"):
            yield f"{sampling} {extent}", avif(picture(seed), subsampling=sampling, range=extent)
        whole = avif(picture(seed, size=(128, 96)), range=extent)
        for matrix in (1, 2, 9):
            yield f"matrix {matrix} {extent}", patch(whole, whole.index(b"nclx") + 9, bytes([matrix]))
    whole = avif(picture(seed), subsampling="4:4:4")
    yield "RGB", patch(whole, whole.index(b"nclx") + 9, b"\0")
    yield "a range that the stream denies", patch(whole, whole.index(b"nclx") + 10, b"\0")
    yield "no word on colour", whole.replace(b"colr", b"free", 1)
    yield "the brand of HEIF", patch(whole, 8, b"mif1")
    yield "trailing data", whole + JUNK
    yield "alpha", avif(picture(seed, "RGBA"))
    yield "tiles", avif(picture(seed, size=(300, 200)), tile_rows=1, tile_cols=1)
    yield "film grain", avif(picture(seed), advanced={"film-grain-test": "1"})
    yield "grid", avif_grid([avif(picture(seed + n, size=(80, 64))) for n in range(4)], (150, 120))
    exif = Image.Exif()
    exif[0x0112] = 6
    yield "rotated", avif(picture(seed), exif=exif)
    yield "animated", animate(picture(seed), "AVIF", speed=9)


def bmps(seed):
    for mode in ("1", "L", "P", "RGB", "RGBA"):
        yield f"mode {mode}", encode(picture(seed, mode), "BMP")
    whole = encode(picture(seed), "BMP")
    yield "top down", patch(whole, 22, struct.pack("<i", -HEIGHT))
    yield "wrong file size", patch(whole, 2, bytes(4))
    yield "trailing data", whole + JUNK


def odd_files(seed):
    """Pillow opens all of these."""
    kinds = {"png": pngs, "gif": gifs, "jpg": jpegs, "webp": webps, "avif": avifs, "bmp": bmps}
    return {f"{name}.{kind}": content for kind, files in kinds.items() for name, content in files(seed)}


def mendable_files(seed):
    """Pillow may refuse these, though their pixels are whole. Each comes with the sound file."""
    png, jpeg, webp = (encode(picture(seed), kind) for kind in ("PNG", "JPEG", "WEBP"))
    wrong_adler = png_file(
        np.asarray(picture(seed)), RGB, data=lambda rows: deflated(rows, lambda data: data[:-4] + b"oops")
    )
    return {
        "wrong Adler.png": (wrong_adler, png),
        "wrong CRC of the header.png": (patch(png, 29, b"oops"), png),
        "wrong CRC of a text.png": (insert(png, 33, png_chunk(b"tEXt", b"a\0b")[:-4] + b"oops"), png),
        "no end.jpg": (jpeg[:-2], jpeg),
        "half an end.jpg": (jpeg[:-1], jpeg),
        "RIFF size too small.webp": (patch(webp, 4, struct.pack("<I", len(webp) - 16)), webp),
        "RIFF size too large.webp": (patch(webp, 4, struct.pack("<I", len(webp))), webp),
    }
