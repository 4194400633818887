"""The image corpus, generated once and then kept in the cache."""

import fcntl
import hashlib
import json
import subprocess
import sys

from support.paths import CACHE, ROOT

SCRIPT = ROOT / "test/images/make_corpus.py"


def corpus(seed):
    """Returns its folder, and the reference toolkits' results by file name."""
    # The requirements pin the toolkits, which decide both the bytes and the hashes.
    recipe = hashlib.sha256(SCRIPT.read_bytes() + (ROOT / "test/requirements.txt").read_bytes()).hexdigest()[:16]
    folder = CACHE / f"corpus/{recipe}-{seed}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            unfinished = folder.with_suffix(".unfinished")
            subprocess.run([sys.executable, SCRIPT, unfinished, str(seed)], check=True, timeout=600)
            unfinished.rename(folder)
    return folder, json.loads((folder / "expected.json").read_text())
