# SPDX-License-Identifier: GPL-2.0
"""The types of the files in a listing, on which overlayfs depends."""

import contextlib
import os
import stat

from harness import syscalls
from harness.checks import equal
from harness.programs import load_module, run
from harness.runner import cases, test
from harness.trees import noise, populate

DT_UNKNOWN = 0


def listed_types(path):
    with syscalls.opened(path) as fd:
        types = {}
        while entries := syscalls.dirents(fd, 32768):
            types.update(entries)
    return types


def real_types(path):
    names = [".", "..", *os.listdir(path)]
    return {name: stat.S_IFMT(os.lstat(f"{path}/{name}").st_mode) >> 12 for name in names}


@cases({"plain": "-b 2048", "metadata": "-b 512 -r 2.50"})
def every_name_has_its_type(t, options):
    t.beyond_udf()
    disk = t.mkfs(options)
    with t.mount(disk, "rw") as mount:
        populate(mount)
        wanted = real_types(mount)
        equal(listed_types(mount), wanted, "before a commit")
    assert len(set(wanted.values())) >= 5
    equal(listed_types(t.mount(disk)), wanted)


@contextlib.contextmanager
def overlay(t, layers):
    load_module("overlay")
    merged = t.directory()
    syscalls.call("mount", "none", merged, "overlay", 0, layers)
    try:
        yield merged
    finally:
        syscalls.call("umount2", merged, 0)


@test
def overlayfs_hides_what_is_deleted(t):
    t.beyond_udf()
    disk, lower = t.mkfs("-b 2048"), t.directory()
    for name in "gone", "kept":
        (lower / name).touch()
    for first in True, False:
        with t.mount(disk, "rw") as mount:
            for name in "upper", "work":
                (mount / name).mkdir(exist_ok=True)
            layers = f"lowerdir={lower},upperdir={mount}/upper,workdir={mount}/work"
            with overlay(t, layers) as merged:
                if first:
                    os.unlink(merged / "gone")
                equal(os.listdir(merged), ["kept"])


@test
def listing_a_disc_does_not_seek_for_each_name(t):
    """udf puts each entry before its data, so that no two of these come with one request."""
    t.beyond_udf()
    disk, names = t.mkudffs("-b 2048", 12288), 48
    with t.mount(disk, "rw", "udf") as mount:
        for number in range(names):
            (mount / f"{number}").write_bytes(noise(300_000))
        os.mknod(mount / "gone", stat.S_IFCHR)
    drive = t.drive(t.disc("dvd-ram", 12288))
    run("dd", f"if={disk.path}", f"of={drive.node}", "bs=1M", "oflag=direct")
    drive.reinsert()
    mount = t.mount(drive)

    def requests():
        with open(f"/sys/block/{os.path.basename(drive.node)}/stat") as counters:
            return int(counters.read().split()[0])

    before = requests()
    types = listed_types(mount)
    assert requests() - before <= names // 2, f"{requests() - before} requests"
    assert DT_UNKNOWN in types.values(), "the entries are not scattered"
    lower = t.directory()
    (lower / "gone").touch()
    with overlay(t, f"lowerdir={mount}:{lower}") as merged:
        equal(len(os.listdir(merged)), names, "names without the whiteout")
