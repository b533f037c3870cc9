# SPDX-License-Identifier: GPL-2.0
"""Making and reading xattrs, ACLs and the streams that hold them."""

import os
import stat
import struct

from craft.fields import u16

from .checks import equal
from .trees import COPIED, read, snapshot

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
PRIVATE = "*Linux.1."
LARGEST = 65536
# Revision 2, effective, with CAP_NET_RAW permitted.
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)


def acl(owner, users, group, mask, other):
    """The value of an ACL that also names `users`, which is {uid: permissions}."""
    nobody = 2**32 - 1
    named = [(0x02, bits, uid) for uid, bits in users.items()]
    rest = [(0x04, group, nobody), (0x10, mask, nobody), (0x20, other, nobody)]
    entries = [(0x01, owner, nobody), *named, *rest]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


def xattrs(path):
    names = os.listxattr(path, follow_symlinks=False)
    equal(len(set(names)), len(names), "distinct names")
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}


def give(path, values):
    for name, value in values.items():
        os.setxattr(path, name, value, follow_symlinks=False)


def with_xattrs(root):
    tree = snapshot(root, COPIED)
    return {name: facts | {"xattrs": xattrs(f"{root}/{name}")} for name, facts in tree.items()}


def streams_by_udf(t, disk, path):
    """udf shows no streams, so it gets a copy whose root is the stream directory."""
    copy = t.copy(disk)
    owner = copy.image.entry(path)
    owner.streams.patch(27, bytes([4]))
    owner.streams.patch(48, u16(1))
    copy.image.file_set.patch(400, owner.data[152:168])
    with t.mount(copy, driver="udf") as mount:
        return {name: read(mount / name) for name in os.listdir(mount)}


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)
