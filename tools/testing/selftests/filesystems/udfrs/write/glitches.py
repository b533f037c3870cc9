# SPDX-License-Identifier: GPL-2.0
"""A read error that passes must leave nothing behind."""

import errno
import os

from craft.fields import Form
from craft.nodes import directory, file
from harness.checks import equal, fails
from harness.kinds import FAULT_KINDS
from harness.programs import run
from harness.recorder import READ_ERROR
from harness.runner import cases, test
from harness.trees import noise, read

READ_TRACK_INFORMATION = 0x52


@cases({"lookup": lambda path: read(path / "file"), "change": lambda path: os.mkdir(path / "new")})
def block_of_a_directory(t, use):
    t.beyond_udf()
    root = directory({"dir": directory({"file": file(b"hello")}, form=Form.SHORT)})
    device = t.mapped(t.craft(root))
    volume = device.disk.volume
    device.fail_reads([volume.sector(volume.place(root["dir"]).runs[0].address)])
    mount = t.mount(device, "rw")
    with fails(errno.EIO):
        use(mount / "dir")
    device.heal()
    use(mount / "dir")
    equal(read(mount / "dir/file"), b"hello")


@cases({"read": read, "change": lambda path: os.truncate(path, 8 * 2048)})
def list_of_extents(t, use):
    t.beyond_udf()
    root = directory({"file": file(noise(8 * 2048), scattered=True, per_block=2)})
    device = t.mapped(t.craft(root))
    volume = device.disk.volume
    device.fail_reads([volume.sector(volume.place(root["file"]).continuations[1])])
    mount = t.mount(device, "rw")
    with fails(errno.EIO):
        use(mount / "file")
    device.heal()
    use(mount / "file")
    equal(read(mount / "file"), noise(8 * 2048))


def stays_on_the_newest(t, device, heal):
    with t.mount(device) as mount:
        equal(os.listdir(mount), ["older"], "what the error leaves")
        heal()
        with fails(errno.EACCES):
            mount.remount("rw,record")
    equal(set(os.listdir(t.mount(device, "record"))), {"older", "newer"})


@cases(["entry", "root"])
def newest_vat(t, hidden):
    disk = FAULT_KINDS["vat-image"].make(t, 2048, 1 << 20)
    ends = []
    for name in "older", "newer":
        with t.mount(disk, "record") as mount:
            (mount / name).write_bytes(b"hello")
        ends.append(-(-len(disk.path.read_bytes().rstrip(b"\0")) // 2048))
    device = t.mapped(disk)
    data, newer = disk.path.read_bytes(), range(*ends)
    entries = [block for block in newer if data[block * 2048 + 27] == 248]
    device.fail_reads(entries if hidden == "entry" else sorted(set(newer) - set(entries)))
    stays_on_the_newest(t, device, device.heal)


@test
def end_of_the_open_session(t):
    drive = FAULT_KINDS["dvd+r"].make(t, 2048, 0)
    for name in "older", "newer":
        with t.mount(drive, "record") as mount:
            (mount / name).write_bytes(b"hello")
        if name == "older":
            run("udfrsctl", "close", drive.node)
    drive.configure(closed_capacity=True)
    drive.reinsert()
    drive.fail(READ_ERROR, READ_TRACK_INFORMATION, times=1000)
    stays_on_the_newest(t, drive, drive.heal)
