# SPDX-License-Identifier: GPL-2.0
"""What is in use is never written, and what was there before does not get in the way."""

import contextlib
import glob
import os

from harness.checks import equal
from harness.programs import load_module, run
from harness.runner import cases, test
from harness.trees import read

MIB = 1 << 20


@contextlib.contextmanager
def loop(path, *options):
    load_module("loop")
    node = run("losetup", "--find", "--show", *options, path).strip()
    try:
        yield node
    finally:
        run("losetup", "--detach", node)


def blank(t, size):
    path = t.path()
    path.touch()
    os.truncate(path, size)
    return path


def partitions(node):
    """{number: (first sector, sectors)}, as the kernel has them."""
    directory = f"/sys/block/{os.path.basename(node)}"
    found = glob.glob(f"{directory}/loop*p[0-9]*")
    facts = [[int(read(f"{at}/{key}")) for key in ("partition", "start", "size")] for at in found]
    return {number: (start, size) for number, start, size in facts}


def is_refused(target):
    assert "in use" in run("mkfs.udfrs", "--force", target, status=(1,))


@test
def a_mounted_partition_protects_its_disk(t):
    image, other_name = blank(t, 8 * MIB), t.path()
    os.link(image, other_name)
    run("sfdisk", "-q", image, input="2048,4096,7\n6144,,7\n")
    with loop(image, "--partscan") as disk:
        run("mkfs.udfrs", f"{disk}p1")
        with t.mount(f"{disk}p1"):
            before = read(image)
            for target in disk, f"{disk}p1", image, other_name:
                is_refused(target)
            assert "in use" in run("udfrsctl", "label", f"{disk}p1", "New", status=(1,))
            equal(read(image), before)
            run("mkfs.udfrs", f"{disk}p2")
        run("mkfs.udfrs", "--force", disk, 8192)
        equal(partitions(disk), {1: (0, 8192)}, "partitions after mkfs")
        run("udfrsctl", "grow", disk)
        equal(partitions(disk), {1: (0, 16384)}, "partitions after grow")


@test
def a_mounted_loop_device_protects_just_what_it_shows(t):
    image = blank(t, 4 * MIB)
    with (
        loop(image) as whole,
        loop(whole, f"--sizelimit={2 * MIB}") as first,
        loop(image, f"--offset={2 * MIB}") as second,
    ):
        run("mkfs.udfrs", first)
        with t.mount(first):
            is_refused(whole)
            is_refused(image)
            run("mkfs.udfrs", second)


# The bitmap of the larger one puts its files past the end of the new volume, where they survive.
@cases({"broken": 20_000, "whole": 40_000_000})
def the_remains_of_an_older_volume_are_passed_over(t, blocks):
    t.beyond_udf()
    disk, source, new = t.mkfs("-b 512", blocks), t.directory(), t.path()
    (source / "file").write_bytes(b"new")
    run("mkfs.udfrs", "-b", 2048, "--from", source, new)
    with open(disk.path, "r+b") as image:
        image.write(read(new))
    equal(read(t.mount(disk) / "file"), b"new")


@test
def a_first_anchor_that_leads_to_no_files_is_passed_over(t):
    t.beyond_udf()
    old, disk = t.mkfs("-b 512", 4096), t.mkfs("-b 4096", 1024)
    # The old descriptors and first anchor lie where the new volume has nothing.
    with open(disk.path, "r+b") as image:
        image.seek(96 * 512)
        image.write(read(old.path)[96 * 512 : 257 * 512])
        # Windows 10 puts both descriptors in one block, which suits either block size.
        image.seek(34816)
        image.write(read(old.path)[34816:36864])
    equal(os.statvfs(t.mount(disk)).f_frsize, 4096)
    assert "4096" in run("udfrsctl", "info", disk.path)


@test
def old_anchors_are_erased_from_a_disc(t):
    drive = t.drive(t.disc("dvd+rw", 8192))
    run("mkfs.udfrs", drive.node)
    ends = [(8191 - back) * 2048 for back in (0, 256)]

    def tags():
        image = read(drive.disk.export())
        return [image[at] for at in ends]

    equal(tags(), [2, 2])
    run("mkfs.udfrs", "--force", drive.node, 4096)
    equal(tags(), [0, 0])
