"""Synthetic pictures that need no imaging library."""

import math
import random
import struct
import zlib


def png(seed: object, side: int = 128) -> bytes:
    """An 8x8 grid of colours. Each seed gives a picture that hashes far from the others."""
    colours = random.Random(str(seed))
    grid = [b"".join(colours.randbytes(3) * (side // 8) for _ in range(8)) for _ in range(8)]
    return png_of(side, side, b"".join((b"\0" + row) * (side // 8) for row in grid))


def clouds(seed: object, side: int) -> bytes:
    """Overlaid waves. Unlike the grid, it has detail at every frequency, so PDQ knows it at another size."""
    chance = random.Random(str(seed))
    waves = [(chance.uniform(-50, 50), chance.uniform(-50, 50), chance.uniform(0, 7)) for _ in range(24)]

    def shade(x: int, y: int) -> int:
        height = sum(math.sin((a * (x + 0.5) + b * (y + 0.5)) / side + phase) for a, b, phase in waves)
        return min(max(round(128 + 14 * height), 0), 255)

    return png_of(
        side, side, b"".join(b"\0" + b"".join(bytes([shade(x, y)]) * 3 for x in range(side)) for y in range(side))
    )


def png_of(width: int, height: int, scanlines: bytes) -> bytes:
    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(scanlines)) + chunk(b"IEND", b"")
