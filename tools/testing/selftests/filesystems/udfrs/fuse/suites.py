# SPDX-License-Identifier: GPL-2.0
"""The outside suites and the model test, through FUSE. The module and udf then read the same."""

from harness.kinds import FAULT_KINDS
from harness.runner import cases
from harness.trees import COPIED, same_tree
from write import model, suites

KINDS = {
    "plain": FAULT_KINDS["plain"],
    "metadata": FAULT_KINDS["2.60-duplicate"],
    "sparable": FAULT_KINDS["sparable"],
    "vat": FAULT_KINDS["dvd+r"],
    **{name: FAULT_KINDS[name] for name in ("cd-rw", "bd-re", "bd-r", "bd-r-pow")},
}


def besides(*usual):
    return set(KINDS) - set(usual)


def all_read_the_same(t):
    for mount in t.mounts:
        mount.unmount()
    (device,) = t.drives or t.disks
    tree = t.snapshot(device, facts=COPIED)
    for driver in "udfrs", "udf":
        same_tree(t.snapshot(device, driver=driver), tree)


@cases(KINDS, besides("metadata"))
def pjdfstest(t, kind):
    t.use_fuse()
    suites.pjdfstest(t, (kind,))
    all_read_the_same(t)


@cases(KINDS, besides("sparable"))
def fsx(t, kind):
    t.use_fuse()
    suites.run_fsx(t, kind, 2048, (256 if kind.write_once else 64) << 20, 262144, 100_000)


@cases(KINDS, besides("plain", "vat"))
def against_tmpfs(t, kind):
    t.use_fuse()
    model.against_tmpfs(t, (kind, 2048, "embedded"))
    all_read_the_same(t)
