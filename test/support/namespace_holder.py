"""namespace_holder.py CHANNEL FOLDER ADDRESS...: sets up the namespaces that it runs in, then hands out sockets."""

import socket
import subprocess
import sys
from pathlib import Path


def main(channel, folder, *addresses):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for address in addresses:
        subprocess.run(["ip", "address", "add", f"{address}/32", "dev", "lo"], check=True)
    # The machine's resolver daemons listen on Unix sockets, which a network namespace does not hide.
    for name, content in {"resolv.conf": "nameserver 127.0.0.1\n", "nsswitch.conf": "hosts: files dns\n"}.items():
        Path(folder, name).write_text(content)
        subprocess.run(["mount", "--bind", Path(folder, name), Path("/etc", name)], check=True)
    if Path("/var/run/nscd").is_dir():
        subprocess.run(["mount", "-t", "tmpfs", "none", "/var/run/nscd"], check=True)

    with socket.socket(fileno=int(channel)) as requests:
        while kind := requests.recv(1):
            with socket.socket(type=kind[0]) as made:
                socket.send_fds(requests, [kind], [made.fileno()])


if __name__ == "__main__":
    main(*sys.argv[1:])
