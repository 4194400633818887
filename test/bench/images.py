"""SHA-256, pHash and PDQ of large JPEGs, in CPU time, against Python's toolkits."""

import hashlib
import io
import subprocess
import time
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import imagehash
import numpy
import pdqhash
from PIL import Image

from bench.harness import TIMEOUT, Bench, Row, at_least, cpu_seconds, expect
from support.duck import IDLE
from support.paths import SIMNET
from support.simnet import Network, images

HASH_IMAGES = SIMNET.parent / "examples/hash_images"
# Public-domain and CC0 photos that come with scikit-image.
PHOTOS = ("astronaut.png", "coffee.png", "chelsea.png", "rocket.jpg", "hubble_deep_field.jpg", "retina.jpg")
WIDTH, HEIGHT = 2000, 1500

Hashes = tuple[str, ...]


def write_jpeg(folder: Path, seed: int) -> Path:
    """An enlarged crop with grain, so that it compresses like a camera's picture. Every fifth is progressive."""
    random = numpy.random.default_rng(seed)
    photo = Image.open(str(resources.files("skimage") / "data" / PHOTOS[seed % len(PHOTOS)])).convert("RGB")
    left, top, right, bottom = random.uniform(0, 0.25, 4)
    box = (left * photo.width, top * photo.height, (1 - right) * photo.width, (1 - bottom) * photo.height)
    pixels = numpy.asarray(photo.resize((WIDTH, HEIGHT), Image.Resampling.BICUBIC, box))
    grainy = (pixels + random.normal(0, 5, (HEIGHT, WIDTH, 1))).clip(0, 255).astype(numpy.uint8)
    path = folder / f"{seed}.jpg"
    Image.fromarray(grainy).save(path, quality=int(random.integers(78, 91)), subsampling=2, progressive=seed % 5 == 4)
    return path


def python_hashes(path: Path) -> Hashes:
    content = path.read_bytes()
    image = Image.open(io.BytesIO(content))
    bits, _ = pdqhash.compute(numpy.asarray(image))
    pdq = numpy.packbits(bits.astype(numpy.uint8)).tobytes().hex()
    return hashlib.sha256(content).hexdigest(), str(imagehash.phash(image)), pdq


def with_python(files: list[Path]) -> tuple[float, list[Hashes]]:
    python_hashes(files[0])  # imagehash imports SciPy at its first call
    start = time.process_time()
    hashes = [python_hashes(path) for path in files]
    return time.process_time() - start, hashes


def hashing_alone(files: list[Path]) -> tuple[float, list[Hashes]]:
    *lines, seconds = subprocess.check_output([HASH_IMAGES, *files], text=True, timeout=TIMEOUT).splitlines()
    return float(seconds), [tuple(line.split()) for line in lines]


def through_capture(bench: Bench, files: list[Path]) -> tuple[float, list[Hashes]]:
    with Network() as net, bench.shell(net, bench.folder / "images.duckdb") as db:
        labeler, author = net.labeler(), net.account()
        for path in files:
            labeler.label(net.post(author, embed=images(net.blob(author, path, "image/jpeg"))))
        before = cpu_seconds(db)
        db.start(labeler, IDLE, seconds=TIMEOUT)
        return cpu_seconds(db) - before, db.rows("SELECT sha256, phash, pdq FROM blobs")


def measure(bench: Bench) -> Iterator[Row]:
    files = [write_jpeg(bench.folder, seed) for seed in range(bench.scaled(120, least=5))]
    kilobytes = sum(path.stat().st_size for path in files) / len(files) / 1000
    baseline, wanted = with_python(files)

    def compare(how: str, goal: float, seconds: float, hashes: list[Hashes]) -> Row:
        expect(f"hashes {how}", sorted(hashes), sorted(wanted))
        work = f"SHA-256, pHash and PDQ of {len(files)} {WIDTH}×{HEIGHT} JPEGs (mean {kilobytes:.0f} kB), {how}"
        costs = (f"{1000 * spent / len(files):.1f} CPU ms each" for spent in (seconds, baseline))
        return at_least(work, baseline / seconds, goal, "×", *costs)

    yield compare("through capture", 2.5, *through_capture(bench, files))
    yield compare("alone", 3.5, *hashing_alone(files))
