"""A program on a pseudo-terminal of 80 columns."""

import fcntl
import os
import pty
import re
import select
import struct
import subprocess
import termios

from support.duck import eventually

COLOURS = re.compile(r"\x1b\[[\d;]*m")


class Terminal:
    def __init__(self, command, **popen):
        self.keyboard, terminal = pty.openpty()
        fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("HHHH", 200, 80, 0, 0))
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
        # It becomes the controlling terminal, so that Ctrl-C is a signal.
        self.process = subprocess.Popen(["setsid", "--ctty", *command], **streams, **popen)
        os.close(terminal)
        self.screen = bytearray()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self.keyboard)

    def text(self):
        try:
            while select.select([self.keyboard], [], [], 0.05)[0]:
                self.screen += os.read(self.keyboard, 1 << 16)
        except OSError:
            pass  # The program has ended.
        return COLOURS.sub("", self.screen.decode(errors="replace"))

    def type(self, keys):
        """Forgets what the screen has shown so far."""
        self.text()
        self.screen.clear()
        os.write(self.keyboard, keys.encode())

    def wait_for(self, pattern):
        try:
            return eventually(lambda: re.search(pattern, self.text()), 60)
        except AssertionError:
            raise AssertionError(f"{pattern} is not in:\n{self.text()}") from None

    def wait_for_exit(self):
        eventually(lambda: self.text() is None or self.process.poll() is not None, 60)
        return self.process.returncode
