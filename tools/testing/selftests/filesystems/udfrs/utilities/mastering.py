# SPDX-License-Identifier: GPL-2.0
"""What mkfs.udfrs masters, as the kernel's drivers and 7-Zip read it."""

from harness.programs import run
from harness.runner import cases
from harness.trees import populate, same_tree, snapshot

FACTS = ("size", "content")


@cases(("-m dvd", "-m bd"))
def three_readers_agree_on_a_bridge(t, options):
    source = t.directory()
    populate(source, posix=False)
    (source / "Grüße aus 東京, and a name of some length.tar.gz").write_text("greetings")
    # Joliet would cut these.
    for path in [path for path in source.rglob("*") if len(path.name) > 103]:
        path.unlink()
    disk = t.mkfs(f"{options} --iso9660 --from {source}", None)
    wanted = snapshot(source, FACTS)
    for driver, given in ("udfrs", "ro"), ("udf", "ro"), ("iso9660", "ro,utf8"):
        same_tree(t.snapshot(disk, given, driver, FACTS), wanted)
    for kind in "udf", "iso":
        target = t.directory()
        run("7z", "x", f"-t{kind}", f"-o{target}", disk.path)
        same_tree(snapshot(target, FACTS), wanted)
