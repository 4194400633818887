"""environment.py NAME PIP_ARGUMENT...: makes a Python environment in the cache, unless it is up to date."""

import os
import subprocess
import sys
import venv
from pathlib import Path


def main(name: str, *arguments: str) -> None:
    home = Path(os.environ["SKYWATCH_CACHE"]) / name
    wanted = "\n".join(Path(word).read_text() if Path(word).is_file() else word for word in arguments)
    stamp = home / "installed.txt"
    if stamp.exists() and stamp.read_text() == wanted and (home / "bin/python").exists():
        return
    print(f"Installing {name} from PyPI", file=sys.stderr)
    if not (home / "bin/python").exists():
        venv.create(home, with_pip=True, clear=True)
    subprocess.run([home / "bin/python", "-m", "pip", "install", "--quiet", *arguments], check=True)
    stamp.write_text(wanted)


if __name__ == "__main__":
    main(*sys.argv[1:])
