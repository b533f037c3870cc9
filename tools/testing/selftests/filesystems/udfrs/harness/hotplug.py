# SPDX-License-Identifier: GPL-2.0
"""SCSI devices that leave the kernel, as when a cable is pulled, and come back."""

import os
import pathlib
from typing import Any

from .checks import equal, eventually
from .mounts import MNT_DETACH
from .programs import load_module, run

DEBUG_ADAPTER = pathlib.Path("/sys/bus/pseudo/drivers/scsi_debug/adapter0")


def opens(node: str) -> bool:
    try:
        os.close(os.open(node, os.O_RDONLY))
    except OSError:
        return False
    return True


def node_of(host: pathlib.Path) -> str:
    pattern = "target*/*/block/*"
    eventually(lambda: any(host.glob(pattern)), "the device appearing")
    (block,) = host.glob(pattern)
    eventually(lambda: opens(f"/dev/{block.name}"), "its node opening")
    return f"/dev/{block.name}"


def unplug(node: str) -> None:
    device = pathlib.Path("/sys/block", os.path.basename(node), "device").resolve()
    # Deleting it alone would let the file system synchronise first.
    (device / "state").write_text("offline\n")
    (device / "delete").write_text("1")


class Stick:
    """A disk of scsi_debug that holds the image of `disk`, and gives it back when it is closed."""

    def __init__(self, t: Any, disk: Any) -> None:
        self.t, self.disk = t, disk
        disk.detach()
        megabytes, rest = divmod(os.path.getsize(disk.path), 1 << 20)
        equal(rest, 0, "bytes after the last whole MiB")
        load_module("scsi_debug", f"dev_size_mb={megabytes}", "delay=0")
        (self.host,) = DEBUG_ADAPTER.glob("host*")
        self.node = node_of(self.host)
        run("dd", f"if={disk.path}", f"of={self.node}", "bs=1M", "oflag=direct", "conv=sparse")

    def plug_in(self) -> None:
        (self.host / "scsi_host" / self.host.name / "scan").write_text("0 0 0")
        self.node = node_of(self.host)

    def close(self) -> None:
        for mount in self.t.mounts:
            mount.unmount(MNT_DETACH)
        if os.path.exists(self.node):
            run("dd", f"if={self.node}", f"of={self.disk.path}", "bs=1M", "iflag=direct")
        run("rmmod", "scsi_debug")
