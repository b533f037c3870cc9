# SPDX-License-Identifier: GPL-2.0
"""The files in /sys/fs/udfrs/DEVICE."""

import errno
import os
import pathlib

from craft.volume import Sparing, Volume
from harness import syscalls
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.samples import DAMAGE, LAYOUTS, small_tree


def shown(device):
    directory = pathlib.Path("/sys/fs/udfrs", os.path.basename(device.node))
    files = {path.name: path.read_text() for path in directory.iterdir()}
    assert all(text.endswith("\n") for text in files.values()), files
    return {name: text[:-1] for name, text in files.items()}


@cases(
    {
        "plain": ({"revision": 0x102}, {"revision": "1.02", "partitions": "plain"}),
        "vat": (
            LAYOUTS["vat-1.50"],
            {"revision": "1.50", "partitions": "plain virtual", "generation": "1"},
        ),
        "metadata-sparable": (
            LAYOUTS["metadata"] | {"sparing": Sparing(relocated=(0, 1, 5))},
            {"revision": "2.50", "partitions": "sparable metadata"}
            | {"spares_used": "3", "spares_left": "2"},
        ),
    }
)
def describes_the_volume(t, case):
    t.beyond_udf()
    layout, wanted = case
    disk = t.craft(small_tree(), **layout)
    t.mount(disk)
    equal(shown(disk), {"state": "read-only", "errors": "0"} | wanted)


@test
def generation_follows_commits_and_the_option(t):
    t.beyond_udf()
    volume = Volume(small_tree(), vat=True)
    volume.record(small_tree(b"second"), "crafted")
    disk = t.craft(volume)
    disk.image.resize(volume.start + volume.length)
    with t.mount(disk, "record") as mount:
        equal(shown(disk)["generation"], "2")
        os.mkdir(mount / "new")
        syscalls.fsync(mount)
        equal(shown(disk)["generation"], "3")
    t.mount(disk, "ro,generation=1")
    equal(shown(disk)["generation"], "1")


@test
def damage_is_counted_past_the_rate_limit(t):
    t.beyond_udf()
    disk = t.craft(small_tree())
    disk.damaged = True
    disk.image.entry("file").break_crc()
    mount = t.mount(disk, "errors=continue")
    for _ in range(30):
        with fails(*DAMAGE):
            os.stat(mount / "file")
    assert len(t.driver_log()) < 30, "the rate limit was not reached"
    equal((shown(disk)["state"], shown(disk)["errors"]), ("writable", "30"))
    mount.remount("errors=remount-ro")
    with fails(*DAMAGE):
        os.stat(mount / "file")
    equal(shown(disk)["state"], "damaged")


@test
def a_write_error_shows(t):
    t.beyond_udf()
    device = t.mapped(t.mkudffs())
    device.disk.damaged = True
    mount = t.mount(device, "rw")
    device.fail_writes()
    with fails(errno.EIO):
        os.mkdir(mount / "dir")
        syscalls.syncfs(mount)
    equal(shown(device)["state"], "failed")
    assert int(shown(device)["errors"]) > 0
