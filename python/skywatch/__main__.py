"""Starts the command `skywatch`, which takes this process's place and so gets its signals."""

import os
import signal
import sys
from typing import NoReturn

from skywatch._installed import command_path, duckdb_path, version_mismatch


def main() -> NoReturn:
    if mismatch := version_mismatch():
        print(f"skywatch: {mismatch}", file=sys.stderr, flush=True)
    if not os.environ.get("SKYWATCH_DUCKDB") and (duckdb := duckdb_path()):
        os.environ["SKYWATCH_DUCKDB"] = str(duckdb)
    # Python ignores these, and the command would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    try:
        command = command_path()
    except FileNotFoundError as error:
        sys.exit(f"skywatch: {error}")
    try:
        os.execv(command, [str(command), *sys.argv[1:]])
    except OSError as error:
        sys.exit(f"skywatch: cannot start {command}: {error.strerror}")


if __name__ == "__main__":
    main()
