"""Synthetic pictures that need no imaging library."""

import random
import struct
import zlib


def png(seed: object, side: int = 128) -> bytes:
    """An 8x8 grid of colours. Each seed gives a picture that hashes far from the others."""
    colours = random.Random(str(seed))
    grid = [b"".join(colours.randbytes(3) * (side // 8) for _ in range(8)) for _ in range(8)]
    return png_of(side, side, b"".join((b"\0" + row) * (side // 8) for row in grid))


def png_of(width: int, height: int, scanlines: bytes) -> bytes:
    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(scanlines)) + chunk(b"IEND", b"")
