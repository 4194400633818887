"""Docker and buildah behind one interface. Containers share the host's network, to reach the simulated one."""

import json
import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import psutil

from support.all_jobs import kill_with_children
from support.paths import CACHE, ROOT


def output(*command):
    return subprocess.check_output(command, text=True).strip()


def unique(name):
    return f"skywatch-test-{name}-{uuid.uuid4().hex[:8]}"


def has_docker():
    return bool(shutil.which("docker")) and subprocess.run(["docker", "info"], capture_output=True).returncode == 0


class Docker:
    def __init__(self, cleanup):
        self.cleanup, self.image = cleanup, unique("image")

    def build(self):
        subprocess.run(["docker", "build", "--tag", self.image, ROOT], check=True)
        self.cleanup.callback(output, "docker", "rmi", "--force", self.image)

    def container(self, mounts):
        return DockerContainer(self, [f"--volume={mount}" for mount in mounts])


class DockerContainer:
    def __init__(self, engine, mounts):
        self.engine, self.mounts, self.name = engine, mounts, None

    def run(self, *arguments):
        """The command that starts it, with these arguments for the entry point."""
        self.name = unique("container")
        options = ["--rm", "--network=host", "--cap-drop=ALL", f"--name={self.name}", *self.mounts]
        return ["docker", "run", *options, self.engine.image, *arguments]

    def exec(self, *command):
        return ["docker", "exec", self.name, *command]

    def terminate(self, _):
        output("docker", "kill", "--signal=TERM", self.name)

    def kill(self, _):
        output("docker", "kill", self.name)


class Buildah:
    """Needs root. It pulls no image: the bases are stand-ins, with this machine's Rust mounted in."""

    def __init__(self, cleanup):
        self.cleanup, self.image = cleanup, unique("image")
        if not (shutil.which("buildah") and shutil.which("debootstrap") and os.geteuid() == 0):
            sys.exit("this needs a Docker engine, or else root and: apt-get install buildah debootstrap")

    def stand_in(self, name, variables):
        container, image = output("buildah", "from", "scratch"), unique(name)
        try:
            output("buildah", "add", "--quiet", container, CACHE / "stand-ins" / name, "/")
            output("buildah", "config", *(f"--env={key}={value}" for key, value in variables.items()), container)
            output("buildah", "commit", "--quiet", container, image)
        finally:
            output("buildah", "rm", container)
        self.cleanup.callback(output, "buildah", "rmi", image)
        return f"localhost/{image}"

    def build(self, target, rust_homes, dockerfile=ROOT / "Dockerfile"):
        subprocess.run([Path(__file__).with_name("stand_ins.sh"), CACHE / "stand-ins"], check=True)
        path = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        rust = rust_homes | {"CARGO_TARGET_DIR": target, "CARGO_NET_OFFLINE": "true"}
        tools = {"PATH": f"{rust_homes['CARGO_HOME']}/bin:{path}", "PIP_CERT": "/etc/ssl/certs/ca-certificates.crt"}
        options = [
            f"--build-arg=BUILD_IMAGE={self.stand_in('build', rust | tools)}",
            f"--build-arg=RUNTIME_IMAGE={self.stand_in('runtime', {'PATH': path})}",
            # At the same paths, since Cargo would otherwise take every dependency for a new one.
            *(f"--volume={folder}:{folder}" for folder in (target, *rust_homes.values())),
            *("--pull-never", "--isolation=chroot", "--format=docker", f"--file={dockerfile}", f"--tag={self.image}"),
        ]
        subprocess.run(["buildah", "build", *options, ROOT], check=True)
        self.cleanup.callback(output, "buildah", "rmi", self.image)

    def container(self, mounts):
        name = output("buildah", "from", "--pull-never", f"--name={unique('container')}", self.image)
        self.cleanup.callback(output, "buildah", "rm", name)
        # buildah would mount the image's own volume too, and sometimes over the test's.
        output("buildah", "config", "--volume=/app/data-", name)
        return BuildahContainer(name, [f"--volume={mount}" for mount in mounts])


class BuildahContainer:
    def __init__(self, name, mounts):
        self.name, self.mounts = name, mounts

    def run(self, *arguments):
        # buildah runs what it is told to, and leaves the image's own command to the caller.
        config = json.loads(output("buildah", "inspect", self.name))["OCIv1"]["config"]
        return self.exec(*config["Entrypoint"], *(arguments or config["Cmd"]))

    def exec(self, *command):
        return ["buildah", "run", "--isolation=chroot", *self.mounts, self.name, "--", *command]

    def terminate(self, process):
        """Signals the entry point alone, as an engine does."""
        entry_point(process).terminate()

    def kill(self, process):
        kill_with_children(entry_point(process).pid)


def entry_point(buildah):
    """Above it are buildah's own processes."""
    process = psutil.Process(buildah.pid)
    while process.name() != "skywatch":
        [process] = process.children()
    return process
