"""Runs the product and its baselines side by side against the simulated network, and prints a Markdown table."""

import argparse
import os
import platform
import re
import sys
import tempfile
import traceback
from pathlib import Path

import psutil

from bench import (
    classifier,
    embeddings,
    every_labeler,
    export,
    forget,
    hydration,
    idle,
    images,
    labeled_posts,
    large_table,
    leaks,
    live,
    ozone,
    queries,
    replay,
    repo,
    rules,
    serve,
    similar,
    skyware,
    trickle,
    video,
    watch,
)
from bench.harness import Bench, Row
from support.paths import DUCKDB_VERSIONS

TOPICS = {
    "signed": replay.signed,
    "unchecked": replay.unchecked,
    "skyware": skyware.measure,
    "serve": serve.measure,
    "large": large_table.measure,
    "queries": queries.measure,
    "hydration": hydration.measure,
    "live": live.measure,
    "trickle": trickle.measure,
    "labeled_posts": labeled_posts.measure,
    "forget": forget.measure,
    "images": images.measure,
    "onnx": embeddings.measure,
    "idle": idle.measure,
    "every_labeler": every_labeler.measure,
    "similar": similar.measure,
    "video": video.measure,
    "export": export.measure,
    "leaks": leaks.measure,
    "classifier": classifier.measure,
    "training": classifier.measure_large,
    "ozone": ozone.measure,
    "watch": watch.measure,
    "repo": repo.measure,
    "rules": rules.measure,
}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench.run", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)} (default: all)")
    parser.add_argument("--scale", type=float, default=1, help="a factor on sizes and waits; goals are judged at 1")
    parser.add_argument("--duckdb", choices=DUCKDB_VERSIONS, default=DUCKDB_VERSIONS[0], help="the product's host")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="reuse the large databases; empty DIR to rebuild")
    options = parser.parse_args()
    if unknown := [name for name in options.topics if name not in TOPICS]:
        parser.error(f"no such topic: {', '.join(unknown)}")
    if options.scale <= 0:
        parser.error("--scale must be above 0")
    return options


def hardware() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    memory = psutil.virtual_memory().total / 2**30
    return f"{models[0]}, {len(os.sched_getaffinity(0))} cores, {memory:.0f} GiB, {platform.system()}"


def print_row(row: Row, is_judged: bool) -> None:
    verdict = {True: "met", False: "**missed**", None: ""}[row.met] if is_judged else ""
    print("|", " | ".join([row.work, row.product, row.baseline, row.figure, row.goal, verdict]), "|", flush=True)


def main() -> int:
    """A missed goal is a result. Only a topic that could not be measured makes the run fail."""
    options, failed = parse_options(), []
    print(f"{hardware()}; load {os.getloadavg()[0]:.1f} at the start. DuckDB {options.duckdb}.")
    print(f"Synthetic data at scale {options.scale:g}, from a simulated network on the same cores.\n")
    print("| Work | Product | Baseline | Ratio or figure | Goal | Result |\n|---|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory(prefix="skywatch-bench-") as scratch:
        keep = (options.keep or Path(scratch)).resolve()
        keep.mkdir(parents=True, exist_ok=True)
        for name in options.topics or TOPICS:
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                try:
                    for row in TOPICS[name](Bench(options.duckdb, options.scale, Path(folder), keep)):
                        print_row(row, is_judged=options.scale >= 1)
                except Exception:
                    traceback.print_exc()
                    failed.append(name)
    if failed:
        print(f"Could not measure: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
