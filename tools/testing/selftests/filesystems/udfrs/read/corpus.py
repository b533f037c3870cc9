# SPDX-License-Identifier: GPL-2.0
"""Volumes written by other systems must read as they do through udf, and stay unchanged."""

import stat

from harness.checks import equal
from harness.corpus import IMAGES
from harness.runner import cases
from harness.trees import same_tree

# udf fails on this one. These are the fields of its root entry, which is all that it holds.
MKUDFISO = {
    ".": {"mode": stat.S_IFDIR | 0o555, "uid": 65534, "nlink": 2, "mtime": 1510856846 * 10**9}
}


@cases(IMAGES)
def as_udf(t, image):
    disk = image.disk(t)
    for options in image.sessions:
        if "mkudfiso" in image.name:
            t.beyond_udf()
            same_tree(t.snapshot(disk, options), MKUDFISO)
            continue
        tree = t.snapshot(disk, options)
        # Only on a plain partition is udf's inode number independent of remapping.
        ignore = () if image.row["partition kinds"] == "physical" else ("ino",)
        same_tree(tree, t.snapshot(disk, options, "udf"), ignore)
        listing = image.row["7zz listing (root not counted)"].split()
        if listing[0].isdigit():
            equal(len(tree) - 1, int(listing[0]) + int(listing[2]), "names, against 7-Zip")
    equal(disk.sectors_changed(), 0, "sectors written")
