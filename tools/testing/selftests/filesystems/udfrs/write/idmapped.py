# SPDX-License-Identifier: GPL-2.0
"""Idmapped mounts."""

import contextlib
import errno
import os
import stat

from craft.nodes import directory, file
from harness.attributes import ACCESS, DEFAULT, acl, xattrs
from harness.checks import Skip, equal, fails
from harness.programs import load_module, run
from harness.runner import test
from harness.syscalls import as_user, call, opened
from harness.trees import same_tree, snapshot

# The user and group 5000 + n of the mount are UID + n and GID + n on the volume.
UID, GID, ALICE, BOB, STRANGER = 1000, 3000, 5000, 5001, 7777
IDMAP = f"u:{UID}:{ALICE}:100 g:{GID}:{ALICE}:100"
OVERFLOW = 65534


@contextlib.contextmanager
def idmapped(t, mount):
    t.beyond_udf()
    if not os.path.exists("/proc/self/ns/user"):
        raise Skip("the kernel has no user namespaces")
    path = t.directory()
    run("mount", "--bind", "-o", f"X-mount.idmap={IDMAP}", mount, path)
    try:
        yield path
    finally:
        call("umount2", path, 0)


def owner(path):
    status = os.lstat(path)
    return status.st_uid, status.st_gid


def owners_and_acls(root):
    tree = snapshot(root, ("mode", "uid", "gid"))
    return {name: facts | {"xattrs": xattrs(f"{root}/{name}")} for name, facts in tree.items()}


def append(path):
    with opened(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666) as fd:
        os.write(fd, b"x")


def link_tmpfile(path):
    at_fdcwd, follow = -100, 0x400
    with opened(path.parent, os.O_TMPFILE | os.O_WRONLY) as fd:
        call("linkat", at_fdcwd, f"/proc/self/fd/{fd}", at_fdcwd, path, follow)


def set_acl(path, name, user):
    os.setxattr(path, name, acl(7, {user: 7}, 5, 7, 0))


# Who does what to which name, and the errno if that must fail.
STEPS = [
    (ALICE, append, "file", (), 0),
    (ALICE, os.mkdir, "dir", (), 0),
    (ALICE, os.mkfifo, "fifo", (), 0),
    (ALICE, lambda path: os.symlink("file", path), "link", (), 0),
    (ALICE, link_tmpfile, "unnamed", (), 0),
    (BOB, append, "bob", (), 0),
    (STRANGER, append, "stranger", (), errno.EOVERFLOW),
    (0, os.mkdir, "root", (), errno.EOVERFLOW),
    (BOB, append, "file", (), errno.EACCES),
    (BOB, os.chmod, "file", (0o666,), errno.EPERM),
    (BOB, os.utime, "file", ((1, 1),), errno.EPERM),
    (BOB, os.unlink, "file", (), errno.EPERM),
    (ALICE, os.utime, "file", ((1, 1),), 0),
    (ALICE, os.truncate, "file", (5,), 0),
    (ALICE, os.setxattr, "file", ("user.a", b"a"), 0),
    (ALICE, os.chown, "file", (ALICE, ALICE), 0),
    (ALICE, os.chown, "file", (BOB, -1), errno.EPERM),
    (ALICE, os.chown, "file", (-1, BOB), errno.EPERM),
    (0, os.chown, "fifo", (BOB + 1, BOB + 2), 0),
    (0, os.chown, "fifo", (STRANGER, -1), errno.EOVERFLOW),
    (0, os.chown, "fifo", (-1, STRANGER), errno.EOVERFLOW),
    # Only a member of its group may keep a file's set-group-ID bit.
    (ALICE, os.chmod, "unnamed", (0o2755,), 0),
    (ALICE, set_acl, "unnamed", (ACCESS, BOB), 0),
    (0, os.chown, "bob", (-1, ALICE), 0),
    (BOB, os.chmod, "bob", (0o2755,), 0),
    (BOB, set_acl, "file", (ACCESS, BOB), errno.EPERM),
    (ALICE, set_acl, "file", (ACCESS, STRANGER), errno.EINVAL),
    (ALICE, set_acl, "file", (ACCESS, BOB), 0),
    (BOB, append, "file", (), 0),
    (BOB + 1, append, "file", (), errno.EACCES),
    (ALICE, set_acl, "dir", (DEFAULT, BOB), 0),
    (ALICE, os.mkdir, "dir/shared", (), 0),
    (ALICE, os.chmod, "dir/shared", (0o2770,), 0),
    (BOB, os.mkdir, "dir/shared/dir", (), 0),
    (BOB, os.mknod, "dir/shared/program", (0o2755,), 0),
    (0, append, "unmapped", (), errno.EACCES),
    (0, os.chmod, "unmapped", (0o600,), errno.EOVERFLOW),
]


def play(t, mount):
    """Takes the steps through an idmapped mount, and returns what that shows then."""
    top = mount / "top"
    top.mkdir()
    top.chmod(0o1777)
    os.chown(top, UID + 9, GID + 9)
    append(top / "unmapped")
    with idmapped(t, mount) as mapped:
        for number, (user, action, name, arguments, wanted) in enumerate(STEPS):
            try:
                with as_user(user):
                    action(mapped / "top" / name, *arguments)
                got = 0
            except OSError as error:
                got = error.errno
            equal(os.strerror(got), os.strerror(wanted), f"step {number} on {mount.options}")
        return owners_and_acls(mapped / "top")


@test
def does_as_ext4(t):
    load_module("ext4")
    ext4 = t.mount(t.disk(lambda path: run("mkfs.ext4", "-qb4096", path, "4M")), "rw", "ext4")
    disk, mount = t.fresh()
    wanted = play(t, ext4)
    same_tree(play(t, mount), wanted)
    equal(owner(mount / "top/file"), (UID, GID))
    mount.unmount()
    mount = t.mount(disk)
    same_tree(owners_and_acls(mount / "top"), owners_and_acls(ext4 / "top"))
    with idmapped(t, mount) as mapped:
        same_tree(owners_and_acls(mapped / "top"), wanted)


@test
def uid_and_gid_are_mapped_like_recorded_ones(t):
    disk = t.craft(directory({"old": file(b"old", uid=7, gid=8)}))
    mount = t.mount(disk, f"rw,uid={UID + 1},gid={GID + 1},dmode=0777")
    with idmapped(t, mount) as mapped:
        with as_user(ALICE):
            append(mapped / "new")
        equal({owner(mapped / name) for name in (".", "old", "new")}, {(BOB, BOB)})
        with as_user(BOB):
            os.chown(mapped / "new", BOB, BOB)
        for ids in (ALICE, -1), (-1, ALICE):
            with fails(errno.EPERM):
                os.chown(mapped / "new", *ids)
    mount.unmount()
    mount = t.mount(disk, driver="udf")
    equal((owner(mount / "old"), owner(mount / "new")), ((7, 8), (UID + 1, GID + 1)))


@test
def forgotten_owners_stay_unknown(t):
    disk, mount = t.fresh(mount="rw,uid=forget,gid=forget")
    os.chown(mount, UID, GID)
    with idmapped(t, mount) as mapped, as_user(ALICE):
        append(mapped / "file")
        equal(owner(mapped / "file"), (ALICE, ALICE))
    mount.unmount()
    for options, shown in ("ro", OVERFLOW), (f"ro,uid={UID},gid={GID}", ALICE):
        with t.mount(disk, options) as mount, idmapped(t, mount) as mapped:
            equal(owner(mapped / "file"), (shown, shown), options)


@test
def nobody_makes_a_set_id_file_of_a_forced_owner(t):
    _, mount = t.fresh(mount=f"rw,uid={UID},gid={GID},dmode=0777")
    with idmapped(t, mount) as mapped:
        for user, wanted in (ALICE, 0o6755), (BOB, 0o755):
            with as_user(user):
                os.mknod(mapped / str(user), 0o6755)
            equal(oct(stat.S_IMODE(os.stat(mapped / str(user)).st_mode)), oct(wanted))
