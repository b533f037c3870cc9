# SPDX-License-Identifier: GPL-2.0
"""What fsck.udfrs -y has repaired must check clean, and work in both drivers."""

import os

from craft.fields import short_ad, u16, u32, u64
from craft.nodes import directory, expected, file
from craft.volume import INTEGRITY, MAIN_SEQUENCE, SPARING_TABLES, Sparing
from harness.checks import equal, fails
from harness.programs import run
from harness.runner import cases, test
from harness.samples import DAMAGE
from harness.trees import noise, populate, read, remove_contents, same_tree, snapshot

CORRECTED, UNCORRECTED = 1, 4


def tree():
    def files(seed):
        return {f"{n}{'n' * 200}": file(noise(n * 700, seed)) for n in range(12)}

    victims = {
        "file": file(noise(9000, 1)),
        "twin": file(noise(9000, 2)),
        "chained": file(noise(8 * 2048), scattered=True, per_block=3),
        "dir": directory(files(1)),
    }
    return directory({"victims": directory(victims), "untouched": directory(files(2))})


def in_entry(path, offset, data):
    return lambda image: image.entry(path).patch(offset, data)


def in_name(name, offset, data):
    def damage(image):
        image.entry("victims").identifier(name).patch(offset, data)
        image.entry("victims").patch(0, b"")

    return damage


def extent_at(block_of):
    def damage(image):
        entry = image.entry("victims/file")
        entry.patch(entry.body_offset, short_ad(9000, block_of(image)))

    return damage


def erase_continuation(image):
    entry = image.entry("victims/chained")
    image.erase(image.start + entry.number(entry.body_offset + 20))


DAMAGES = {
    "anchor": lambda image: image.descriptor(256).break_crc(),
    "main-sequence": lambda image: image.erase(MAIN_SEQUENCE, 16),
    "recognition": lambda image: image.erase(16, 3),
    "integrity": lambda image: image.erase(INTEGRITY),
    "left-open": lambda image: image.integrity.mark_open(),
    "file-set": lambda image: image.file_set.break_crc(),
    "bitmap": lambda image: image.erase(image.space_set.sector),
    "used-block-free": lambda image: image.set_free(
        image.entry("victims").sector - image.start, True
    ),
    "zeroed-entry": lambda image: image.erase(image.entry("victims/file").sector),
    "zeroed-directory-entry": lambda image: image.erase(image.entry("victims/dir").sector),
    "directory-block": lambda image: image.write(
        image.entry("victims/dir").spans()[0][0], bytes(2048)
    ),
    "entry-crc": lambda image: image.entry("victims/file").patch(40, u32(9), reseal=False),
    "link-count": in_entry("victims/file", 48, u16(0)),
    "size": in_entry("victims/file", 56, u64(900_000)),
    "extent-outside": extent_at(lambda _: 5000),
    "cross-link": extent_at(lambda image: image.entry("victims/twin").runs()[0].block),
    "continuation": erase_continuation,
    "duplicate-name": in_name("twin", 39, b"file"),
    "orphan": in_name("dir", 18, b"\x06"),
}


def repair(t, disk):
    t.beyond_udf()
    run("fsck.udfrs", "-n", "-f", disk.path, status=(UNCORRECTED,))
    run("fsck.udfrs", "-y", "-f", disk.path, status=(CORRECTED,))
    t.fsck(disk)


def reads_in_both_drivers(t, disk):
    """Every file must be readable, and those that the damage did not touch unchanged."""
    same_tree(t.snapshot(disk), t.snapshot(disk, driver="udf"), ignore=["ino"])
    with t.mount(disk) as mount:
        same_tree(snapshot(mount / "untouched"), expected(disk.volume.root["untouched"]))


@cases(DAMAGES)
def repaired(t, damage):
    disk = t.craft(tree())
    damage(disk.image)
    repair(t, disk)
    reads_in_both_drivers(t, disk)
    for driver in "udf", "udfrs":
        with t.mount(disk, "rw", driver) as mount:
            (mount / driver).write_bytes(noise(300_000))
    reads_in_both_drivers(t, disk)


@test
def repaired_sparing_table(t):
    disk = t.craft(tree(), sparing=Sparing(relocated=(0, 2)))
    disk.image.erase(SPARING_TABLES[0])
    repair(t, disk)
    disk.image.erase(SPARING_TABLES[1])
    reads_in_both_drivers(t, disk)


@test
def name_that_can_be_neither_examined_nor_removed(t):
    disk = t.mkudffs()
    with t.mount(disk, "rw", "udf") as mount:
        for name in "before", "broken", "after":
            (mount / name).write_bytes(noise(5000, name))
    image = disk.image
    image.erase(image.entry("broken").sector)
    image.integrity.mark_open()
    with t.mount(disk) as mount:
        with fails(*DAMAGE):
            os.stat(mount / "broken")
        equal(read(mount / "after"), noise(5000, "after"))
    repair(t, disk)
    for driver in "udf", "udfrs":
        with t.mount(disk, "rw", driver) as mount:
            equal(set(os.listdir(mount)) - {"lost+found"}, {"before", "after"})
            equal(read(mount / "before"), noise(5000, "before"))


@test
def mounted_device_is_not_repaired(t):
    t.beyond_udf()
    disk = t.craft(tree())
    DAMAGES["anchor"](disk.image)
    t.mount(disk)
    run("fsck.udfrs", "-y", disk.node, status=(8,))
    equal(disk.sectors_changed(), 0, "sectors written")


@test
def no_false_error_on_what_udf_writes(t):
    t.beyond_udf()
    for options in "-b 512", "-b 2048 -m cdrw -r 1.50", "-b 4096 --space=unalloctable --ad=short":
        disk = t.mkudffs(options)
        with t.mount(disk, "rw", "udf") as mount:
            populate(mount)
            remove_contents(mount / "crowd")
        run("fsck.udfrs", "-n", disk.node)
