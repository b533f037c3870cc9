# SPDX-License-Identifier: GPL-2.0
"""Outside test suites."""

import os
import re

from harness import settings
from harness.checks import Skip
from harness.kinds import KINDS, on_every_kind
from harness.programs import run
from harness.runner import cases
from harness.samples import BLOCK_SIZES

PJDFSTEST_CONFIGURATION = """
[features]
posix_fallocate = {}
utime_now = {}
utimensat = {}
rename_ctime = {}
[settings]
naptime = 0.05
allow_remount = %s
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]
"""


# The tests that remount read-only disturb the others, so they run apart.
@cases(*on_every_kind("pjdfstest", {"main": (), "erofs": ("erofs",)}))
def pjdfstest(t, case):
    kind, *patterns = case
    _, mount = kind.fresh(t, 4096, 256 << 20)
    configuration = t.path()
    configuration.write_text(PJDFSTEST_CONFIGURATION % ("true" if patterns else "false"))
    arguments = "-c", configuration, "-p", mount, "-s", t.directory(), *patterns
    output = run("pjdfstest", *arguments)
    t.note(output.strip().splitlines()[-1])
    assert "Summary: 0 failed" in output, output
    assert int(re.search(r"(\d+) passed", output)[1]) >= (10 if patterns else 300), output


FSX_CONFIGURATION = """
flen = %d
[opsize]
max = %d
[weights]
close_open = 1
invalidate = 1
truncate = 2
fsync = 1
fdatasync = 1
sendfile = 1
posix_fadvise = 1
copy_file_range = 1
posix_fallocate = %d
punch_hole = %d
"""

# Block size, largest file and largest operation. The small file keeps leaving its entry.
FSX, RARE = on_every_kind("fsx", {"large": (512, 262144, 65536), "small": (4096, 6000, 1500)})
if settings.soak:
    FSX |= {f"plain/huge-{size}": (KINDS["plain"], size, 4 << 20, 262144) for size in BLOCK_SIZES}


@cases(FSX, RARE)
def fsx(t, case):
    kind, block_size, length, operation = case
    run_fsx(t, kind, block_size, 32768 * block_size, length, operation)


def run_fsx(t, kind, block_size, size, length, operation):
    disk, mount = kind.fresh(t, block_size, size)
    configuration = t.path()
    configuration.write_text(FSX_CONFIGURATION % (length, operation, t.udfrs, 2 * t.udfrs))
    count = settings.scale(2000, 50_000)
    arguments = "-f", configuration, "-N", count, "-S", settings.seed, "-P", t.directory()
    assert "All operations completed A-OK" in run("fsx", *arguments, mount / "file")
    t.persists(disk, mount)


# The number of operations, and further options.
STRESSORS = {
    "hdd": (200, "--hdd-bytes 4M --hdd-opts wr-rnd,rd-rnd"),
    "iomix": (300, "--iomix-bytes 4M"),
    "dentry": (600, "--dentries 200"),
    "dir": (400, "--dir-dirs 128"),
    "rename": (300, ""),
    "copy-file": (4, "--copy-file-bytes 128M"),
    "fallocate": (2, "--fallocate-bytes 4M"),
    "utime": (100, ""),
}


@cases(*on_every_kind("stress_ng", {name: (name,) for name in STRESSORS}))
def stress_ng(t, case):
    """Counts of operations, not times, bound the runs, so a slow machine tests no less."""
    kind, name = case
    count, options = STRESSORS[name]
    _, mount = kind.fresh(t, 2048, 512 << 20)
    if name == "copy-file" and mount.free * os.statvfs(mount).f_bsize < 256 << 20:
        raise Skip("the volume is too small for stress-ng's smallest copy")
    output = run(
        "stress-ng",
        *(f"--{name}", 2, f"--{name}-ops", count * settings.scale(1, 20), *options.split()),
        *("--verify", "--temp-path", mount, "--seed", settings.seed),
    )
    assert f"passed: 2: {name}" in output and " fail: " not in output, output
