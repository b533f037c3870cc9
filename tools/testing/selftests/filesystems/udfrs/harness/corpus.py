# SPDX-License-Identifier: GPL-2.0
"""The optional collection of real images: index.tsv and .img.xz files in $UDFRS_CORPUS."""

import lzma
import re

from . import settings
from .checks import Skip
from .fixtures import Fixture


class CorpusImage:
    def __init__(self, row):
        self.row = row
        self.name = row["file"].removesuffix(".img.xz")
        self.fixture = Fixture(f"corpus-{self.name}", self.unpack)
        starts = re.search(r"sessions start at ([\d, ]+)", row["mount hints"])
        self.sessions = ["ro"]
        if starts:
            starts = [int(start) for start in starts[1].split(",")]
            ends = [f",lastblock={start - 1}" for start in starts[1:]] + [""]
            self.sessions = [
                f"ro,session={start}{end}" for start, end in zip(starts, ends, strict=False)
            ]

    def unpack(self, path):
        path.write_bytes(lzma.decompress((settings.corpus / self.row["file"]).read_bytes()))

    def disk(self, t):
        return t.disk(self.fixture.create, int(self.row["block size"]))


class Absent:
    name = "absent"

    def disk(self, _):
        raise Skip(f"no corpus of real images in {settings.corpus.resolve()}")


def load():
    index = settings.corpus / "index.tsv"
    if not index.exists():
        return [Absent()]
    header, *rows = (line.split("\t") for line in index.read_text("utf-8").splitlines())
    return [CorpusImage(dict(zip(header, row, strict=False))) for row in rows]


IMAGES = {image.name: image for image in load()}
