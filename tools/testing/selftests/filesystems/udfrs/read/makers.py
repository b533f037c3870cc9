# SPDX-License-Identifier: GPL-2.0
"""Volumes whose makers bent the format. The driver and the tools read what was meant."""

import os

from craft.fields import Form, u32, u64
from craft.nodes import directory, file, symlink
from harness.checks import equal
from harness.programs import run
from harness.runner import cases, test
from harness.syscalls import opened
from harness.trees import noise, read

GIB = 1 << 30


@cases({"1GiB": GIB, "2GiB-and-more": 2 * GIB + 5000, "nearly-4GiB": 4 * GIB - 1})
def one_extent_for_a_large_file(t, size):
    """A game console's DVD lets the length of an extent run into the two bits of its kind."""
    t.beyond_udf()
    disk = t.mkudffs("-b 2048", (size >> 11) + 8192)
    with t.mount(disk, "rw,shortad") as mount:
        (mount / "large").write_bytes(noise(9000))
    image, first = disk.image, 4000
    entry = image.entry("large")
    equal((entry.form, len(entry.body)), (Form.SHORT, 8))
    entry.patch(56, u64(size))
    entry.patch(entry.body_offset, u32(size) + u32(first))
    offsets = [0, *range(GIB - 2050, size - 6, GIB), *range(GIB, size - 6, GIB), size - 6]
    for offset in offsets:
        image.write(image.offset_of(first) + offset, noise(6, offset))

    def reads_back(options):
        with t.mount(disk, options) as mount, opened(mount / "large") as fd:
            for offset in offsets:
                equal(os.pread(fd, 6, offset), noise(6, offset), f"byte {offset}")

    reads_back("ro")
    assert "runs into the bits" in run("fsck.udfrs", "-y", disk.path, status=(1,))
    equal(sum(part.length for part in disk.image.entry("large").runs()), size, "proper extents")
    reads_back("rw")


@test
def link_targets_as_plain_text(t):
    """The image maker of macOS records no path components."""
    t.beyond_udf()
    targets = {"near": "café", "far": "/Applications", "up": "../x//y/", "short": "a"}
    links = {name: symlink(target, target.encode()) for name, target in targets.items()}
    disk = t.craft(directory({**links, "café": file(b"coffee")}))
    with t.mount(disk) as mount:
        equal({name: os.readlink(mount / name) for name in targets}, targets)
    with t.mount(disk, "ro,iocharset=iso8859-1") as mount:
        equal(read(mount / "near"), b"coffee")
    run("fsck.udfrs", "-y", disk.path, status=(0, 1))
    out = t.directory()
    run("udfrsctl", "extract", disk.path, out)
    equal({name: os.readlink(out / name) for name in targets}, targets)
