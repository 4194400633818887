"""run.py DUCKDB_VERSION: what `make run` does. Opens DuckDB with a capture running, or else shows a demo."""

import json
import os
import subprocess
import sys
from pathlib import Path

from support import demo, startup
from support.paths import EXTENSION, duckdb_cli
from support.quoting import quote
from support.simnet import Network
from support.webhook import Webhook

DEMO_DATABASE = Path("data/demo.duckdb")
SUMMARY = "SELECT source, state, stored, message FROM"
TRY_NEXT = "Try:  FROM skywatch_status();   SELECT text, labels FROM labeled_posts;   CALL skywatch_stop();   .quit"


def name_of(database: Path) -> str:
    """What DuckDB calls the file."""
    stem = database.name.lstrip(".").partition(".")[0].replace(":memory:", "memory")
    return f"{stem}_db" if stem.lower() in ("main", "system", "temp") else stem


def shell(version: str, database: Path, statements: list[str], stay_open: bool) -> list[str]:
    database.parent.mkdir(parents=True, exist_ok=True)
    setup = [
        ".bail on",
        f"LOAD {quote(EXTENSION)}",
        ".mode trash",
        *startup.statements(database, name_of(database)),
        ".mode duckbox",
    ]
    steps = [*setup, *statements, *([".bail off", f".print {quote(TRY_NEXT)}"] if stay_open else [])]
    flag = "-cmd" if stay_open else "-c"
    return [str(duckdb_cli(version)), "-unsigned", *(word for step in steps for word in (flag, step)), str(database)]


def read_settings(version: str) -> dict[str, str | None]:
    """The extension reads .env, so that there is one reader of it."""
    sql = f"LOAD {quote(EXTENSION)}; SELECT variable, value FROM skywatch_settings()"
    command = [str(duckdb_cli(version)), "-unsigned", "-init", os.devnull, "-batch", "-json", "-c", sql]
    answer = subprocess.run(command, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL, check=False)
    if answer.returncode:
        sys.exit(answer.returncode)
    return {row["variable"]: row["value"] for row in json.loads(answer.stdout)}


def capture(version: str, database: Path, on_terminal: bool) -> None:
    statements = [f"{SUMMARY} skywatch_capture()"]
    if not on_terminal:
        # The qualified name opens no transaction on the database, so checkpoints go on.
        statements.append(f"{SUMMARY} system.main.skywatch_wait() WHERE if(state = 'failed', error(last_error), true)")
    command = shell(version, database, statements, on_terminal)
    os.execv(command[0], command)


def show_demo(version: str, on_terminal: bool) -> int:
    print("Neither LABELER nor WSS_URL is set, so this is a demo: a simulated network on loopback, with synthetic")
    print(f"posts, captured into {DEMO_DATABASE}. For a real labeler: make run LABELER=skywatch.blue", flush=True)
    for leftover in (DEMO_DATABASE, DEMO_DATABASE.with_suffix(".duckdb.wal")):
        leftover.unlink(missing_ok=True)
    with Network() as network:
        labeler = demo.seed(network)
        labeling, own_settings = demo.labeling(network)
        # SET overrides .env, so that no real filter, limit or storage setting reaches the demo.
        unset = ("capture_labels", "shard", "metrics_address", "label_rate", "quota_labels", "quota_reviews")
        overrides = dict.fromkeys(unset, "") | {
            "hydrate_blobs": "false",
            "hash_images": "true",
            "act_through": "labeler",
        }
        statements = [
            *(f"SET skywatch_{name} = {quote(value)}" for name, value in overrides.items()),
            f"{SUMMARY} skywatch_capture({quote(labeler.handle)}, until_idle := INTERVAL '1 second')",
            "SELECT text, labels, retracted FROM labeled_posts ORDER BY text",
            "SELECT alt, phash, pdq FROM blobs ORDER BY alt",
            *labeling,
        ]
        settings = (
            network.settings() | own_settings | {"LOG_LEVEL": "warn", "SKYWATCH_SLACK_WEBHOOK": Webhook(network).url}
        )
        process = subprocess.Popen(shell(version, DEMO_DATABASE, statements, on_terminal), env=os.environ | settings)
        while process.poll() is None:
            try:
                process.wait()
            except KeyboardInterrupt:
                continue  # It is meant for DuckDB, which got it too.
        return process.returncode


def main(version: str) -> None:
    if os.environ.get("LABELER"):
        os.environ["WSS_URL"] = os.environ["LABELER"]
    settings, on_terminal = read_settings(version), sys.stdin.isatty() and sys.stdout.isatty()
    if settings["WSS_URL"]:
        capture(version, Path(str(settings["DB_PATH"])).expanduser(), on_terminal)
    sys.exit(show_demo(version, on_terminal))


if __name__ == "__main__":
    main(sys.argv[1])
