"""A network and mount namespace with no way out, whose names are looked up on its own 127.0.0.1.

A socket belongs to the namespace in which it was made. So a test can listen inside, and stay outside itself.
"""

import os
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

UNSHARE = ["unshare", "--user", "--map-root-user", "--net", "--mount"]
# `ip` is often in a folder that only root has on its path.
SEARCH_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"


def why_unavailable():
    if missing := [name for name in ("unshare", "nsenter", "ip", "mount") if not shutil.which(name, path=SEARCH_PATH)]:
        return f"a network namespace needs {', '.join(missing)}"
    trial = [*UNSHARE, "ip", "link", "set", "lo", "up"]
    done = subprocess.run(trial, env={"PATH": SEARCH_PATH}, capture_output=True, text=True)
    return f"this user cannot make a network namespace: {done.stderr.strip()}" if done.returncode else None


class Namespace:
    def __init__(self, folder, addresses):
        self.folder = folder
        self.channel, theirs = socket.socketpair()
        with theirs:
            holder = [sys.executable, Path(__file__).with_name("namespace_holder.py"), str(theirs.fileno()), folder]
            command = [*UNSHARE, *holder, *addresses]
            self.holder = subprocess.Popen(command, env={"PATH": SEARCH_PATH}, pass_fds=[theirs.fileno()])
        # Until the holder answers, entering its namespaces could mean entering the machine's own.
        self.new_socket().close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.channel.close()
        self.holder.wait()

    def new_socket(self, kind=socket.SOCK_STREAM):
        self.channel.send(bytes([kind]))
        _, descriptors, _, _ = socket.recv_fds(self.channel, 1, 1)
        assert descriptors, "the namespace could not be set up"
        return socket.socket(fileno=descriptors[0])

    def bound(self, address, port, kind=socket.SOCK_STREAM):
        made = self.new_socket(kind)
        made.bind((address, port))
        return made

    def inside(self, *command):
        """The command that runs this one in the namespace, in the same folder and with the same process id."""
        enter = ["--target", str(self.holder.pid), "--user", "--preserve-credentials", "--net", "--mount", "--wd=."]
        return [shutil.which("nsenter", path=SEARCH_PATH), *enter, *map(str, command)]

    def launcher(self, program):
        """A script to give Popen as its `executable`."""
        script = self.folder / f"launch-{program.name}"
        if not script.exists():
            script.write_text(f'#!/bin/sh\nexec {shlex.join(self.inside(program))} "$@"\n')
            script.chmod(0o755)
        return script
