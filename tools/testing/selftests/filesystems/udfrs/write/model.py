# SPDX-License-Identifier: GPL-2.0
"""Seeded random operations must have the results and the effects that they have on tmpfs."""

import errno
import itertools
import mmap
import os
import random
import stat

from harness import settings, syscalls
from harness.checks import equal
from harness.kinds import ByMkudffs, OnDisc, on_every_kind
from harness.runner import cases
from harness.samples import BLOCK_SIZES, FORMS
from harness.syscalls import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, opened
from harness.trees import COPIED, noise, remove_contents, same_tree, snapshot

NAMES = ("a", "b", "é", "日本", "n" * 70, "m" * 250, *(f"{n}{'x' * n * 13}" for n in range(10)))
WRITE = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW


class Operations:
    """Each method takes a root and two relative paths, and draws the rest from `chance`."""

    def __init__(self, seed, on_tmpfs, sector):
        self.chance = random.Random(seed)
        self.on_tmpfs = on_tmpfs
        # Direct I/O moves whole sectors of the device.
        self.sector = sector

    def length(self):
        return self.chance.randrange(1, self.chance.choice((60, 600, 5000, 70_000)))

    def write(self, path, _):
        with opened(path, WRITE) as fd:
            return os.pwrite(fd, noise(self.length(), "write"), self.length() - 1)

    def append(self, path, _):
        with opened(path, WRITE | os.O_APPEND) as fd:
            return os.write(fd, noise(self.length()))

    def read(self, path, _):
        with opened(path, WRITE) as fd:
            if self.chance.random() < 0.5:
                os.fsync(fd)
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            return os.pread(fd, self.length(), self.length() - 1)

    def truncate(self, path, _):
        with opened(path, WRITE) as fd:
            os.ftruncate(fd, self.length() - 1)

    def write_mapped(self, path, _):
        with opened(path, WRITE) as fd:
            if size := os.fstat(fd).st_size:
                start = self.chance.randrange(size)
                data = noise(min(self.length(), size - start))
                with mmap.mmap(fd, size) as mapping:
                    mapping[start : start + len(data)] = data

    def write_direct(self, path, _):
        offset, length = (self.length() // self.sector * self.sector for _ in range(2))
        data = noise(length + self.sector)
        with opened(path, WRITE) as fd:
            if self.on_tmpfs:
                os.pwrite(fd, data, offset)
            else:
                syscalls.write_direct(path, offset, data)

    def punch(self, path, other):
        self.fallocate(path, other, (PUNCH_HOLE | KEEP_SIZE,))

    def fallocate(self, path, _, modes=(0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE)):
        mode = self.chance.choice(modes)
        offset, length = self.length() - 1, self.length()
        with opened(path, WRITE) as fd:
            if mode == ZERO_RANGE and self.on_tmpfs:
                os.pwrite(fd, bytes(length), offset)
            else:
                syscalls.fallocate(fd, mode, offset, length)

    def mkdir(self, path, _):
        os.mkdir(path)

    def rmdir(self, path, _):
        os.rmdir(path)

    def unlink(self, path, _):
        os.unlink(path)

    def symlink(self, path, _):
        os.symlink(f"nowhere/{self.chance.choice(NAMES)}", path)

    def link(self, path, other):
        os.link(path, other, follow_symlinks=False)

    def rename(self, path, other):
        syscalls.rename(path, other, self.chance.choice((0, 0, syscalls.RENAME_NOREPLACE)))

    def exchange(self, path, other):
        syscalls.rename(path, other, syscalls.RENAME_EXCHANGE)

    def chmod(self, path, _):
        os.chmod(path, self.chance.randrange(0o10000))

    def chown(self, path, _):
        os.lchown(path, self.chance.randrange(3), self.chance.randrange(3))

    def stat(self, path, _):
        status = os.lstat(path)
        return status.st_mode, status.st_nlink, stat.S_ISDIR(status.st_mode) or status.st_size


WEIGHTS = {
    **{"write": 5, "append": 3, "read": 3, "truncate": 3, "write_mapped": 2, "write_direct": 1},
    **{"mkdir": 2, "rmdir": 1, "unlink": 2, "symlink": 1, "link": 2, "rename": 3},
    **{"chmod": 1, "chown": 1, "stat": 1},
}
BEYOND_UDF = {"fallocate": 3, "exchange": 2}


def outcome(name, seed, on_tmpfs, sector, root, paths):
    try:
        operation = getattr(Operations(seed, on_tmpfs, sector), name)
        return operation(*(f"{root}/{path}" for path in paths))
    except OSError as error:
        return errno.errorcode[error.errno]


def choose_path(chance, model):
    """Walks down from the root, and mostly ends on a name that exists."""
    path = "."
    while True:
        present = sorted(os.listdir(f"{model}/{path}"))
        path += "/" + chance.choice(present if present and chance.random() < 0.7 else NAMES)
        if not os.path.isdir(f"{model}/{path}") or chance.random() < 0.3 or len(path) > 900:
            return path


def by_mkudffs(block_size, form):
    space = "unalloctable" if block_size == 1024 else "unallocbitmap"
    return ByMkudffs(f"--ad={FORMS[form][0]} --space={space}"), block_size, form


# The kind, the block size, and the form of descriptors to mount with.
VOLUMES, RARE = on_every_kind("model", {"short": (512, "short"), "embedded": (2048, "embedded")})
VOLUMES |= {
    f"{size}-{form}": by_mkudffs(size, form) for size, form in itertools.product(BLOCK_SIZES, FORMS)
}


@cases(VOLUMES, RARE)
def against_tmpfs(t, case):
    kind, block_size, form = case
    if form == "embedded":
        # udf can show an embedded file's entry as its data.
        t.beyond_udf()
    disk, model = kind.make(t, block_size, 200_000 * block_size), t.directory()
    with kind.mount(t, disk, FORMS[form][1]) as mount:
        # Without embedding, a root that has left its entry keeps a block.
        for index in range(block_size // 250):
            os.mknod(mount / f"{index:0250}")
        syscalls.syncfs(mount)
        remove_contents(mount)
        syscalls.syncfs(mount)
        free = mount.free
        os.chown(mount, 0, 0)
        os.chmod(mount, 0o755)
    chance = random.Random(f"{settings.seed} {kind.options} {block_size} {form}")
    weights = WEIGHTS | (BEYOND_UDF if t.udfrs else {})
    if kind.write_once:
        weights["punch"] = weights.pop("fallocate")
    sector = 2048 if isinstance(kind, OnDisc) else 512
    for turn in range(settings.scale(3, 20)):
        with kind.mount(t, disk, FORMS[form][1]) as mount:
            same_tree(snapshot(mount), snapshot(model, COPIED), ignore=["mtime"])
            for name in chance.choices(list(weights), list(weights.values()), k=100):
                seed, paths = chance.random(), [choose_path(chance, model) for _ in range(2)]
                equal(
                    outcome(name, seed, False, sector, mount, paths),
                    outcome(name, seed, True, sector, model, paths),
                    f"{name} {paths} in mount {turn}",
                )
    for driver in None, "udf":
        same_tree(t.snapshot(disk, driver=driver), snapshot(model, COPIED), ignore=["mtime"])
    t.fsck(disk.disk)
    with kind.mount(t, disk, FORMS[form][1]) as mount:
        remove_contents(mount)
    if t.udfrs and not kind.write_once:
        equal(kind.mount(t, disk).free, free, "free blocks after deleting everything")
