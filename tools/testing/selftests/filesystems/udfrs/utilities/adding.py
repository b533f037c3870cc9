# SPDX-License-Identifier: GPL-2.0
"""The module, udf and fsck agree with what udfrsctl add and rm did."""

import json
import os
import shutil
import stat

from harness.attributes import with_xattrs
from harness.checks import equal
from harness.programs import run
from harness.runner import cases, test
from harness.trees import noise, read, same_tree
from utilities.carrying import fill


def judge(t, device, source):
    tree = with_xattrs(source)
    with t.mount(device) as mount:
        same_tree(with_xattrs(mount / "top"), tree)
    with t.mount(device, driver="udf") as mount:
        same_tree(with_xattrs(mount / "top"), tree, ignore=("xattrs", "nlink"))
    run("fsck.udfrs", "-n", "--strict", device.node)


@cases(("disk", "bd-r"))
def added_files_are_those_of_the_source(t, medium):
    t.beyond_udf()
    source = t.directory() / "top"
    source.mkdir()
    os.mknod(source / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    fill(source)
    device = t.mkfs("-m bdre") if medium == "disk" else t.drive("bd-r")
    if medium == "bd-r":
        run("mkfs.udfrs", device.node)
    run("udfrsctl", "add", device.node, source)
    with t.mount(device):
        assert "in use" in run("udfrsctl", "rm", device.node, "top/link", status=(1,))

    (source / "file").write_bytes(noise(300_000, "new"))
    shutil.rmtree(source / "dir")
    run("udfrsctl", "rm", "-r", device.node, "top/dir")
    os.utime(source, (1, 1))
    os.utime(source / "file", (2, 2))
    equal(json.loads(run("udfrsctl", "add", "--json", device.node, source))["replaced"], 1)
    if medium == "bd-r":
        equal(len(json.loads(run("udfrsctl", "history", "--json", device.node))), 4)
        device.reinsert()
    judge(t, device, source)


@test
def a_sparse_image_needs_room_on_its_host(t):
    t.beyond_udf()
    home, source = t.directory(), t.path()
    source.write_bytes(noise(2 << 20))
    run("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", home)
    try:
        run("mkfs.udfrs", home / "image", "4M")
        before = read(home / "image")
        assert "holds the image" in run("udfrsctl", "add", home / "image", source, status=(1,))
        equal(read(home / "image"), before)
    finally:
        run("umount", home)
