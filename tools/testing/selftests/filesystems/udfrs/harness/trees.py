# SPDX-License-Identifier: GPL-2.0
"""Makes, records and compares file trees."""

import os
import random
import stat

from craft.nodes import CONTENT_LIMIT, TIME

from .checks import equal

# What a copy of a tree keeps, and what an extracting program keeps.
COPIED = ("mode", "uid", "gid", "mtime", "nlink", "size", "content", "target", "rdev")
EXTRACTED = ("size", "content")


def noise(length, seed=0):
    return random.Random(f"{seed} {length}").randbytes(length)


def read(path):
    with open(path, "rb", buffering=0) as source:
        return source.readall()


def snapshot(root, facts=None):
    """Maps each relative path to what stat, read and readlink show, limited to `facts`."""
    root, tree = os.fspath(root), {}

    def visit(name):
        path = f"{root}/{name}"
        status = os.lstat(path)
        found = {
            "mode": status.st_mode,
            "uid": status.st_uid,
            "gid": status.st_gid,
            "ino": status.st_ino,
            "nlink": status.st_nlink,
            "atime": status.st_atime_ns,
            "mtime": status.st_mtime_ns,
            "ctime": status.st_ctime_ns,
            "rdev": status.st_rdev,
            "directory_size" if stat.S_ISDIR(status.st_mode) else "size": status.st_size,
        }
        if stat.S_ISLNK(status.st_mode):
            found["target"] = os.readlink(path)
        elif stat.S_ISREG(status.st_mode) and status.st_size <= CONTENT_LIMIT:
            found["content"] = read(path)
        assert name not in tree, f"{name} is listed twice"
        tree[name] = {fact: found[fact] for fact in facts or found if fact in found}
        if stat.S_ISDIR(status.st_mode):
            for child in os.listdir(path):
                visit(f"{name}/{child}")

    visit(".")
    return tree


def same_tree(got, wanted, ignore=()):
    """Compares the names, and every fact that `wanted` gives."""
    equal(set(got), set(wanted), "names")
    for name, facts in wanted.items():
        for fact, value in facts.items():
            if fact not in ignore:
                equal(got[name].get(fact), value, f"{fact} of {name}")


def populate(root, posix=True):
    """Fills a directory. Without `posix`, it holds only what every reader of UDF can extract."""
    root = os.fspath(root)

    def write(name, data):
        with open(f"{root}/{name}", "wb") as target:
            target.write(data)

    os.makedirs(f"{root}/nested/deeper")
    os.mkdir(f"{root}/crowd")
    for size in 0, 1, 300, 512, 2047, 4097, 150_001:
        write(f"size-{size}", noise(size))
    write("nested/deeper/with spaces.txt", b"spaces")
    for index in range(20):
        write(f"crowd/{index:02}{'n' * (index * 11)}", noise(index * 40, index))
    if posix:
        write("café", b"accented")
        write("日本語 \U0001f427", b"wide")
        with open(f"{root}/sparse", "wb") as sparse:
            for offset in 0, 70_000, 300_000:
                sparse.seek(offset)
                sparse.write(noise(5000, offset))
        os.link(f"{root}/size-4097", f"{root}/nested/hard")
        os.symlink("../size-300", f"{root}/nested/relative")
        os.symlink("/etc/été/./x", f"{root}/absolute")
        os.mkfifo(f"{root}/fifo")
        os.mknod(f"{root}/device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
        os.chown(f"{root}/size-300", 1234, 5678)
        os.chmod(f"{root}/size-512", 0o6751)
        os.chmod(f"{root}/nested", 0o1777)
    for parent, _, files in os.walk(root):
        for name in [*files, "."]:
            time = TIME + len(name) * 1_000_001_000
            os.utime(f"{parent}/{name}", ns=(time, time), follow_symlinks=False)


def remove_contents(root):
    for entry in list(os.scandir(root)):
        if entry.is_dir(follow_symlinks=False):
            remove_contents(entry.path)
            os.rmdir(entry.path)
        else:
            os.unlink(entry.path)
