# SPDX-License-Identifier: GPL-2.0
"""Each volume that a release wrote opens whole, and takes a write."""

import functools
import hashlib
import json
import lzma
import os
import pathlib
import stat

from harness.checks import equal
from harness.fixtures import Fixture
from harness.runner import cases
from harness.trees import noise, read

RELEASED = pathlib.Path(__file__).resolve().parents[1] / "released"


def unpack(listing, path):
    path.write_bytes(lzma.decompress(listing.with_suffix(".img.xz").read_bytes()))


def volumes():
    for listing in sorted(RELEASED.glob("*/*.json")):
        release, name = listing.parent.name, listing.stem
        image = Fixture(f"released-{release}-{name}", functools.partial(unpack, listing))
        yield f"{release}/{name}", (listing, image)


def describe(path):
    """What the listings say of a file."""
    status, body = os.lstat(path), None
    if stat.S_ISREG(status.st_mode):
        body = hashlib.sha256(read(path)).hexdigest()
    elif stat.S_ISLNK(status.st_mode):
        body = os.readlink(path)
    names = os.listxattr(path, follow_symlinks=False)
    return {
        "body": body,
        "gid": status.st_gid,
        "mode": status.st_mode,
        "mtime_us": status.st_mtime_ns // 1000,
        "uid": status.st_uid,
        "xattrs": {name: os.getxattr(path, name, follow_symlinks=False).hex() for name in names},
    }


def is_whole(mount, wanted, added=()):
    found = set()
    for parent, directories, files in os.walk(mount):
        found |= {f"{parent}/{name}".removeprefix(str(mount)) for name in directories + files}
    equal(found, {*wanted, *added}, "names")
    for name, facts in wanted.items():
        equal(describe(f"{mount}{name}"), facts, name)


@cases(dict(volumes()))
def opens_whole_and_takes_a_write(t, case):
    t.beyond_udf()
    listing, image = case
    disk, wanted = t.disk(image.create), json.loads(listing.read_text("utf-8"))
    with t.mount(disk, "ro") as mount:
        is_whole(mount, wanted)
    with t.mount(disk, "rw,record") as mount:
        (mount / "new").write_bytes(noise(70_000))
    mount = t.mount(disk, "ro")
    equal(read(mount / "new"), noise(70_000))
    is_whole(mount, wanted, ["/new"])
