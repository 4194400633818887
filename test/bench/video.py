"""The memory that storing a large video takes, beyond the same capture with a tiny one."""

import hashlib
import http.client
import random
import re
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from bench.harness import MB, TIMEOUT, Bench, Row, expect, peak_mb, under
from support.duck import IDLE, environment, eventually
from support.paths import CACHE
from support.simnet import Network

BUCKET = "videos"
MP4_HEADER = b"\0\0\0\x18ftypmp42\0\0\0\0mp42isom"


def s3_request(host: str, method: str, path: str) -> bytes:
    with closing(http.client.HTTPConnection(host, timeout=120)) as connection:
        # The server checks no signature, but keeps objects from callers who give none.
        connection.request(method, path, headers={"Authorization": "AWS synthetic-key-id:synthetic"})
        answer = connection.getresponse()
        expect(f"S3's answer to {method} {path}", answer.status, 200)
        return answer.read()


@contextmanager
def s3_server(folder: Path) -> Iterator[str]:
    """Gives the host and port of a moto server with an empty bucket."""
    log, command = folder / "moto.log", [str(CACHE / "tools/bin/moto_server"), "-H", "127.0.0.1", "-p", "0"]
    with (
        log.open("w") as output,
        subprocess.Popen(command, env=environment(folder, {}), stdout=output, stderr=output) as server,
    ):
        try:
            [host] = eventually(lambda: re.findall(r"Running on http://(127\.0\.0\.1:\d+)", log.read_text()), 60)
            s3_request(host, "PUT", f"/{BUCKET}")
            yield host
        finally:
            server.kill()


def write_video(path: Path, size: int) -> Path:
    noise = random.Random(size)
    with path.open("wb") as file:
        file.write(MP4_HEADER)
        while left := size - file.tell():
            file.write(noise.randbytes(min(left, MB)))
    return path


def peak_storing(bench: Bench, video: Path, s3_host: str | None) -> float:
    settings = {"HYDRATE_BLOBS": "true"}
    if s3_host:
        settings |= {"BLOB_STORAGE_TYPE": "s3", "S3_BUCKET": BUCKET, "AWS_ENDPOINT_URL": f"http://{s3_host}"}
    database = bench.folder / f"{video.stem}-{'s3' if s3_host else 'local'}.duckdb"
    with Network() as net, bench.shell(net, database, **settings) as db:
        labeler, author = net.labeler(), net.account()
        embed = {"$type": "app.bsky.embed.video", "video": net.blob(author, video, "video/mp4")}
        labeler.label(net.post(author, embed=embed))
        db.start(labeler, IDLE, seconds=TIMEOUT)
        peak = peak_mb(db)
        [(place, error)] = db.rows("SELECT storage_path, error FROM blobs")

    expect("the video's error", error, None)
    stored = s3_request(s3_host, "GET", place.removeprefix("s3:/")) if s3_host else (bench.folder / place).read_bytes()
    expect("the stored video", hashlib.sha256(stored).hexdigest(), hashlib.sha256(video.read_bytes()).hexdigest())
    return peak


def measure(bench: Bench) -> Iterator[Row]:
    megabytes = bench.scaled(300)
    videos = write_video(bench.folder / "large.mp4", megabytes * MB), write_video(bench.folder / "tiny.mp4", 10_000)
    with s3_server(bench.folder) as host:
        for place, s3_host in (("the local folder", None), ("S3", host)):
            large, tiny = (peak_storing(bench, video, s3_host) for video in videos)
            work = f"Extra peak memory to store a {megabytes} MB video in {place}"
            yield under(work, large - tiny, 50, " MB", f"{large:,.0f} MB", f"{tiny:,.0f} MB with a tiny video")
