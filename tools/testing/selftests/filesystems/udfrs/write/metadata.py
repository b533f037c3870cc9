# SPDX-License-Identifier: GPL-2.0
"""Writing to a metadata partition, which udf can only read."""

import errno
import itertools
import os

from craft.fields import Tag
from harness import judges
from harness.checks import fails
from harness.runner import cases
from harness.samples import METADATA
from harness.syscalls import opened
from harness.trees import COPIED, EXTRACTED, populate, remove_contents, same_tree, snapshot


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
    assert blocks >= free * 0.95, f"{blocks} of {free} blocks"


@cases({"main": 40, "mirror": 44})
def either_copy_will_do(t, field):
    disk, mount = fresh(t, METADATA["duplicate"])
    populate(mount)
    wanted = snapshot(mount, COPIED)
    mount.unmount()
    t.fsck(disk)
    image = disk.image
    # The metadata map follows the 6 bytes of the type 1 map.
    entry = image.entry_at(image.volume_descriptor(Tag.LOGICAL_VOLUME).number(446 + field))
    for offset, length in entry.spans():
        if offset:
            image.write(offset, bytes(length))
    same_tree(t.snapshot(disk), wanted)
