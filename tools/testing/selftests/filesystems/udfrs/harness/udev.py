# SPDX-License-Identifier: GPL-2.0
"""The distribution's udev, with its own rules and ours, for as long as a test needs it."""

import contextlib
import os
import shutil
import subprocess
from collections.abc import Iterator

from .checks import Skip, eventually
from .programs import run

DAEMON = "/usr/lib/systemd/systemd-udevd"
CONTROL = "/run/udev/control"


@contextlib.contextmanager
def running() -> Iterator[None]:
    if os.path.exists(CONTROL):
        yield
        return
    if not os.path.exists(DAEMON):
        raise Skip("udev is not installed")
    daemon = subprocess.Popen([DAEMON], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        eventually(lambda: os.path.exists(CONTROL), "the start of udev")
        run("udevadm", "control", "--ping")
        yield
    finally:
        daemon.terminate()
        daemon.wait()
        shutil.rmtree("/run/udev")


def settle() -> None:
    """Waits until udev has handled the events so far."""
    run("udevadm", "settle")


def properties(node: str) -> dict[str, str]:
    """What udev tells a desktop about the device."""
    lines = run("udevadm", "info", "--query=property", node).splitlines()
    return dict(line.split("=", 1) for line in lines)
