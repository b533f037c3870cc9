# SPDX-License-Identifier: GPL-2.0
"""Writing to a metadata partition, which udf can only read."""

import errno
import itertools
import os

from craft.fields import Tag
from craft.image import Entry
from harness import judges
from harness.checks import equal, fails
from harness.runner import cases
from harness.samples import METADATA
from harness.syscalls import opened
from harness.trees import COPIED, EXTRACTED, noise, populate, remove_contents, same_tree, snapshot


def fresh(t, options, blocks=8192):
    t.beyond_udf()
    disk = t.mkfs(f"-b 2048 {options}", blocks)
    return disk, t.mount(disk, "rw")


@cases(METADATA)
def others_read_it(t, options):
    disk, mount = fresh(t, options)
    populate(mount, posix=False)
    wanted = snapshot(mount, EXTRACTED)
    t.persists(disk, mount)
    same_tree(judges.read_by_udfclient(t, disk), wanted)
    same_tree(judges.read_by_7zip(t, disk), wanted)


@cases(METADATA)
def space_taken_for_entries_comes_back_for_data(t, options):
    _, mount = fresh(t, options, 2000)
    free = mount.free
    with fails(errno.ENOSPC):
        for count in itertools.count():
            os.mknod(f"{mount}/{count}")
    assert count >= free * 0.4, f"only {count} files in {free} blocks"
    remove_contents(mount)
    with opened(mount / "large", os.O_WRONLY | os.O_CREAT) as fd:
        with fails(errno.ENOSPC):
            while True:
                os.write(fd, bytes(16384))
        os.fsync(fd)
        blocks = os.fstat(fd).st_size // 2048
    t.note(f"after {count} empty files, one file got {blocks} of {free} blocks")
    assert blocks >= free * 0.95, f"{blocks} of {free} blocks"


def metadata_file(image, replica):
    # The metadata map follows the 6 bytes of the type 1 map.
    field = 446 + {"main": 40, "mirror": 44}[replica]
    return image.entry_at(image.volume_descriptor(Tag.LOGICAL_VOLUME).number(field))


def zero_blocks(entry):
    for offset, length in entry.spans():
        if offset:
            entry.image.write(offset, bytes(length))


def zero_everything(entry):
    zero_blocks(entry)
    entry.image.erase(entry.sector)


DAMAGED = {
    "main-zeroed": ("duplicate", "main", zero_blocks),
    "mirror-zeroed": ("duplicate", "mirror", zero_blocks),
    "main-and-entry": ("duplicate", "main", zero_everything),
    "mirror-entry": ("duplicate", "mirror", Entry.break_crc),
    "shared-entry": ("shared", "main", Entry.break_crc),
}


@cases(DAMAGED)
def either_copy_will_do_and_heals_the_other(t, case):
    mode, replica, damage = case
    disk, mount = fresh(t, METADATA[mode])
    populate(mount)
    wanted = snapshot(mount, COPIED)
    mount.unmount()
    damage(metadata_file(disk.image, replica))
    written, mount = disk.sectors_changed(), t.mount(disk)
    same_tree(snapshot(mount), wanted)
    equal(disk.sectors_changed(), written, "sectors written by a read-only mount")
    mount.remount("rw")
    t.fsck(disk)
    (mount / "size-0").write_bytes(noise(50_000))
    wanted = t.persists(disk, mount)
    t.fsck(disk)
    damage(metadata_file(disk.image, "mirror" if replica == "main" else "main"))
    same_tree(t.snapshot(disk), wanted)
