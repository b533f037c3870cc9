# SPDX-License-Identifier: GPL-2.0
"""Security labels. A policy cannot be unloaded, so this needs a boot of its own."""

import json
import os
import pathlib

from craft.fields import u32
from harness.checks import Skip, equal
from harness.programs import run
from harness.runner import cases
from harness.syscalls import call, opened

LABEL = "security.selinux"
TYPES = ("kernel_t", "chosen_t")
INITIAL_SIDS = 27


def named(name, *numbers):
    return u32(len(name), *numbers) + name.encode()


def table(*entries):
    return u32(len(entries), len(entries)) + b"".join(entries)


def policy():
    """A binary policy of version 15, which allows everything and has udfrs keep labels."""
    no_bits, context, allow_unknown, by_xattr = u32(64, 0, 0), u32(1, 1, 1), 4, 1
    process = named("process", 0, 1, 2, 2, 0) + named("transition", 1) + named("dyntransition", 2)
    parts = (
        u32(0xF97CFF8C) + named("SE Linux") + u32(15, allow_unknown, 5, 6),
        # Common permissions, classes, roles, types and users.
        table() + table(process, named("dir", 0, 2, 0, 0, 0)),
        table(named("object_r", 1) + 2 * no_bits),
        table(*(named(name, value, 1) for value, name in enumerate(TYPES, 1))),
        table(named("u", 1) + no_bits),
        # One rule, as there has to be one, and none for roles.
        u32(1) + u32(5, 1, 1, 1, 1, 3) + u32(0, 0),
        u32(INITIAL_SIDS) + b"".join(u32(sid + 1) + context for sid in range(INITIAL_SIDS)),
        # Of the other contexts, only that of our file system.
        u32(0, 0, 0, 0) + u32(1, by_xattr) + named("udfrs") + context + u32(0),
    )
    return b"".join(parts)


@cases(["selinux"], rare=["selinux"])
def new_files_are_labelled(t, module):
    t.beyond_udf()
    if f"{module}fs" not in pathlib.Path("/proc/filesystems").read_text():
        raise Skip(f"the kernel was not booted with security={module}")
    call("mount", "none", "/sys/fs/selinux", "selinuxfs", 0, None)
    pathlib.Path("/sys/fs/selinux/load").write_bytes(policy())

    disk, label = t.mkfs("-b 2048 -r 2.50"), b"u:object_r:chosen_t\0"
    with t.mount(disk, "rw") as mount:
        os.mkdir(mount / "dir")
        os.setxattr(mount / "dir", LABEL, label)
        (mount / "dir/file").write_bytes(b"data")
        os.mkdir(mount / "dir/dir")
        os.mkfifo(mount / "dir/fifo")
        os.symlink("file", mount / "dir/link")
        with opened(mount / "dir", os.O_TMPFILE | os.O_WRONLY) as fd:
            os.link(f"/proc/self/fd/{fd}", mount / "dir/unnamed", src_dir_fd=fd)
    mount = t.mount(disk)
    for name in "file", "dir", "fifo", "link", "unnamed":
        equal(os.getxattr(mount / "dir" / name, LABEL, follow_symlinks=False), label, name)
        (stream,) = json.loads(run("udfrsctl", "streams", "--json", disk.path, f"dir/{name}"))
        equal((stream["name"], stream["size"]), (f"*Linux.1.{LABEL}", len(label)), name)
