# SPDX-License-Identifier: GPL-2.0
"""Trees and layouts that several groups of tests use."""

import errno
import stat

from craft.fields import Form
from craft.nodes import Hole, Unrecorded, directory, file, special, symlink
from craft.volume import Metadata, Sparing

from . import settings
from .trees import noise

BLOCK_SIZES = (512, 1024, 2048, 4096)

# The errnos for a structure that makes no sense.
DAMAGE = {
    "udfrs": (errno.EUCLEAN,),
    "udf": (errno.EUCLEAN, errno.EIO, errno.EINVAL, errno.ENOMEM),
}[settings.driver]

LAYOUTS = {
    "plain": {},
    "sparable": {"sparing": Sparing(relocated=(0, 1, 3, 4, 7))},
    "vat-1.50": {"vat": True, "revision": 0x150},
    "vat-2.01": {"vat": True},
    "metadata": {"metadata": Metadata()},
    "metadata-shared": {"metadata": Metadata(duplicate=False)},
    "metadata-sparable": {"metadata": Metadata(), "sparing": Sparing(relocated=range(0, 24, 2))},
}


def small_tree(text=b"hello"):
    return directory({"file": file(text), "dir": directory({"big": file(noise(9000))})})


def varied_tree(block_size=2048):
    """Every kind of file, with directory entries that cross from one extent to the next."""
    linked = file(noise(3 * block_size + 1), uid=1234, gid=5678, mode=0o6750)
    crowd = {f"{index}{'x' * 200}": file(noise(index)) for index in range(24)}
    mixed = noise(block_size), Hole(3 * block_size), Unrecorded(2 * block_size), noise(100)
    return directory(
        {
            "empty": file(),
            "embedded": file(noise(200)),
            "long": file(noise(70 * block_size + 7), form=Form.LONG),
            "chained": file(noise(9 * block_size), scattered=True, per_block=3),
            "holes": file(*mixed),
            "old-entry": file(noise(block_size + 1), extended=False),
            "linked": linked,
            "crowd": directory(crowd, scattered=True, mode=0o1777),
            "sub": directory({"linked": linked, "up": symlink("../été/./日本")}),
            "absolute": symlink("/sub/linked"),
            "fifo": special(stat.S_IFIFO),
            "socket": special(stat.S_IFSOCK),
            "char": special(stat.S_IFCHR, (1, 3)),
            "block": special(stat.S_IFBLK, (8, 17)),
        }
    )


# For each way of describing data: the option of mkudffs, and the mount options.
FORMS = {
    "embedded": ("inicb", "adinicb"),
    "short": ("short", "noadinicb,shortad"),
    "long": ("long", "noadinicb,longad"),
}

# Options of mkfs.udfrs for the overwritable metadata partitions.
METADATA = {"shared": "-r 2.50 --metadata=shared", "duplicate": "-r 2.60 --metadata=duplicate"}
