# SPDX-License-Identifier: GPL-2.0
"""The kinds of writable volume.

Each row of KINDS gets the whole write suite: pjdfstest, fsx, stress-ng, the model test and the
crash states. To run it on one kind: run.py 'write.*:NAME/*'.
"""

import dataclasses

from .corpus import IMAGES, Absent
from .programs import run
from .recorder import AWKWARD
from .samples import METADATA
from .trees import remove_contents


@dataclasses.dataclass(frozen=True)
class Kind:
    """A volume that mkfs.udfrs makes in an image file. Other media override `make`."""

    options: str = ""
    mount_options: str = "rw"
    # The only block size, if the medium leaves no choice.
    block_size: int | None = None
    # The suites that run without being asked for by name or by --soak.
    usual: tuple[str, ...] = ()

    @property
    def write_once(self):
        """Whether each change uses up room, and nothing can be preallocated."""
        return "record" in self.mount_options

    def make(self, t, block_size, size):
        """Returns a disk with an empty volume, of about `size` bytes if there is a choice."""
        t.beyond_udf()
        block_size = self.block_size or block_size
        return t.mkfs(f"-b {block_size} {self.options}", size // block_size)

    def mount(self, t, device, options="rw"):
        """Mounts for writing."""
        return t.mount(device, f"{self.mount_options},{options}")

    def fresh(self, t, block_size, size):
        disk = self.make(t, block_size, size)
        return disk, self.mount(t, disk)


class ByMkudffs(Kind):
    """The only kind that udf writes too."""

    def make(self, t, block_size, size):
        return t.mkudffs(f"-b {block_size} {self.options}", size // block_size)


class FromCorpus(Kind):
    """The real volume that `options` names, emptied."""

    def make(self, t, block_size, size):
        t.beyond_udf()
        disk = IMAGES.get(self.options, Absent()).disk(t)
        with self.mount(t, disk) as mount:
            remove_contents(mount)
        return disk


@dataclasses.dataclass(frozen=True)
class OnDisc(Kind):
    """A disc that mkfs.udfrs formats in the emulated recorder. Its disk is the drive."""

    profile: str = ""

    def make(self, t, block_size, size):
        t.beyond_udf()
        # Each commit uses up part of a write-once disc, and the suites make thousands.
        sectors = 1 << 19 if self.write_once else size // 2048 + 4096
        drive = t.drive(t.disc(self.profile, sectors // 32 * 32), **AWKWARD)
        run("mkfs.udfrs", *self.options.split(), drive.node)
        drive.reinsert()
        drive.disc.strict = True
        return drive


class WriteOnceImage(Kind):
    """An image with room after its last block. Every mount reads all that room."""

    def make(self, t, block_size, size):
        return super().make(t, block_size, 2 * size)


def recorded(profile, options="", usual=()):
    return OnDisc(options, "record", usual=usual, profile=profile)


KINDS = {
    "plain": ByMkudffs(usual=("pjdfstest", "fsx", "stress_ng")),
    "2.50-shared": Kind(METADATA["shared"], usual=("model",)),
    "2.50-duplicate": Kind("-r 2.50 --metadata=duplicate", usual=("fsx",)),
    "2.60-shared": Kind("-r 2.60 --metadata=shared"),
    "2.60-duplicate": Kind(METADATA["duplicate"], usual=("model", "replay")),
    "rewritable": Kind("-m mo"),
    "rewritable-table": Kind("-m mo --space=unalloctable"),
    "sparable": Kind("-m dvdrw -r 2.50 --sparspace=64", block_size=2048, usual=("replay",)),
    "cd-rw": OnDisc(profile="cd-rw", usual=("fsx",)),
    "dvd-rw": OnDisc(profile="dvd-rw", usual=("model",)),
    "bd-re": OnDisc(profile="bd-re"),
    "cd-r": recorded("cd-r", "-r 1.50", ("model",)),
    "dvd+r": recorded("dvd+r", usual=("fsx", "replay")),
    "bd-r": recorded("bd-r"),
    "bd-r-pow": recorded("bd-r-pow", "-m bdr-pow", ("model", "replay")),
    "macos": FromCorpus("util-linux-hdd-macosx-2.60-4096"),
}

# The tests with faults commit seldom enough for these images too.
FAULT_KINDS = KINDS | {
    "vat-image": WriteOnceImage("-m dvdr", "record", 2048),
    "pow-image": WriteOnceImage("-m bdr-pow", "record", 2048),
}


def on_every_kind(suite, variants):
    """Crosses KINDS with {name: tuple}. Returns the arguments for `runner.cases`."""
    table = {
        f"{name}/{variant}": (kind, *values)
        for name, kind in KINDS.items()
        for variant, values in variants.items()
    }
    return table, {name for name, (kind, *_) in table.items() if suite not in kind.usual}
