# SPDX-License-Identifier: GPL-2.0
"""Every layout of mkfs.udfrs mounts in both drivers, with the tree that it was given."""

import json
import os

from harness.checks import equal
from harness.programs import run
from harness.runner import cases, test
from harness.syscalls import as_user
from harness.trees import COPIED, noise, populate, remove_contents, same_tree, snapshot

WRITABLE = (
    "-b 512",
    "-b 1024 -r 1.02",
    "-b 2048 -r 1.50 --ad=long",
    "-b 4096 -r 2.00 --ad=short",
    "--space=unalloctable --noefe",
    "-m dvdram",
)
OTHERS = (
    "-r 2.50 --metadata=shared",
    "-r 2.60 --metadata=duplicate -b 4096",
    "-m bdre",
    "-m bd",
    "-m dvd",
    "-m mo",
    "-m cdrw -r 1.50",
    "-m dvdrw --spartable=4",
    "-m cdrw -r 2.50",
    "-m cdr -r 1.50",
    "-m cdr --closed",
    "-m dvdr",
    "-m bdr",
    "-m bdr-pow",
    "-m cd",
    "-m mrw",
    "-m dvd+r",
    "-m dvd+rw",
    "-m hddvd",
    "-m hddvdr",
    "-m hddvdram",
    "-m bdr -r 2.60 --closed",
    "--read-only -b 2048",
)

OPEN_SESSIONS = ("-m cdr -r 1.50", "-m dvdr", "-m dvd+r", "-m hddvdr", "-m bdr")


@cases(WRITABLE + OTHERS)
def layout(t, options):
    source = t.directory()
    populate(source)
    # udf looks for a VAT only at the end of the image.
    disk = t.mkfs(f"{options} --from {source}", None if options in OPEN_SESSIONS else 8192)
    wanted = snapshot(source, COPIED)
    for driver in "udfrs", "udf":
        same_tree(t.snapshot(disk, driver=driver), wanted)
    if options in WRITABLE:
        for driver in "udfrs", "udf":
            mount = t.mount(disk, "rw", driver)
            remove_contents(mount / "crowd")
            (mount / "crowd/new").write_bytes(noise(50_000, driver))
            t.persists(disk, mount)
            t.fsck(disk)


@cases({"given": (0, [4096]), "of the file": (4096 * 2048, [])})
def an_image_with_a_vat_has_the_room_that_is_reported(t, case):
    t.beyond_udf()
    size, blocks = case
    disk = t.disk(lambda path: path.write_bytes(bytes(size)))
    free = json.loads(run("mkfs.udfrs", "--json", "-m", "bdr", disk.path, *blocks))["free_blocks"]
    # The rest is kept for commits, and for closing the session.
    data = noise((free - 700) * 2048)
    with t.mount(disk, "record") as mount:
        (mount / "file").write_bytes(data)
    equal((t.mount(disk) / "file").read_bytes(), data)


@test
def a_stick_for_everyone(t):
    disk = t.disk(lambda path: path.touch())
    os.truncate(disk.path, 8 << 20)
    run("mkfs.udfrs", "--mode", "0777", disk.node)
    equal(run("blkid", "-p", "-o", "value", "-s", "TYPE", disk.node), "udf\n")
    mount = t.mount(disk, "rw")
    with as_user(1000):
        (mount / "file").write_bytes(b"anybody's")
    t.persists(disk, mount)


@test
def mounted_device_is_refused(t):
    disk = t.mkudffs()
    t.mount(disk)
    run("mkfs.udfrs", disk.node, status=(1,))
    equal(disk.sectors_changed(), 0, "sectors written")
