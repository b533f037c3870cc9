# SPDX-License-Identifier: GPL-2.0
"""Mounts through udfrs-fuse."""

import errno
import os
import pathlib
import subprocess
import time
from typing import Any

from .checks import Skip, equal
from .mounts import Mount, Refused
from .programs import load_module, locate
from .syscalls import fsync


class FuseMount(Mount):
    """Its server stays in the foreground, and an unmount waits for it."""

    def __init__(self, path: pathlib.Path, source: Any, options: str) -> None:
        if not (program := locate("udfrs-fuse")):
            raise Skip("udfrs-fuse is not installed")
        load_module("fuse")
        self.path, self.output = path, path.with_suffix(".log")
        command = [program, "-fw", source, path, "-o", options]
        with open(self.output, "w") as output:
            self.server = subprocess.Popen(command, stderr=output)
        while f" {path} " not in pathlib.Path("/proc/self/mountinfo").read_text():
            if self.server.poll() is not None:
                raise Refused(errno.EINVAL, [f"e {line}" for line in self.lines()])
            time.sleep(0.01)
        self.mounted, self.status = True, 0
        # This waits for the server, which by then has made a device's mount writable.
        os.statvfs(path)

    def lines(self) -> list[str]:
        return self.output.read_text(errors="replace").splitlines()

    def remount(self, options: str) -> None:
        raise Skip("FUSE has no remount")

    @property
    def free(self) -> int:
        fsync(self)
        return os.statvfs(self).f_bfree

    def unmount(self, flags: int = 0) -> None:
        if self.mounted:
            super().unmount(flags)
            if flags:
                self.server.kill()
                self.server.wait()
            else:
                equal(self.server.wait(), self.status, f"status of the server: {self.lines()}")

    def kill(self) -> None:
        self.server.kill()
        self.status = self.server.wait()
        self.unmount()
