# SPDX-License-Identifier: GPL-2.0
"""Burning programs, which were written for real drives, must take the recorder for one."""

import os

from harness import settings
from harness.checks import equal
from harness.programs import run
from harness.recorder import WRITE_ONCE
from harness.runner import cases, test
from harness.syscalls import opened
from harness.trees import noise

MEDIA = {
    "dvd-r": "11h, DVD-R Sequential",
    "dvd-r-dl": "15h, DVD-R Dual Layer Sequential",
    "dvd-rw": "14h, DVD-RW Sequential",
    "dvd+r": "1Bh, DVD+R",
    "dvd+r-dl": "2Bh, DVD+R Double Layer",
    "dvd+rw": "1Ah, DVD+RW",
    "dvd-ram": "12h, DVD-RAM",
    "bd-r": "41h, BD-R SRM",
    "bd-r-pow": "41h, BD-R SRM+POW",
    "bd-re": "43h, BD-RE",
}


def payload(t, sectors=640):
    path = t.path()
    path.write_bytes(noise(2048 * sectors, path.name))
    return path


def reads_back(drive, path, start=0):
    drive.reinsert()
    wanted = path.read_bytes()
    with opened(drive.node) as fd:
        equal(os.pread(fd, len(wanted), start * 2048), wanted)


def tried_session_at_once(drive):
    """A program finds a drive's write types for CD by selecting each."""
    equal({line.split(": ")[-1] for line in drive.refused()}, {"the drive lacks that write type"})


def media_info(drive):
    lines = (line.partition(":") for line in run("dvd+rw-mediainfo", drive.node).splitlines())
    return {name.strip(): value.strip() for name, _, value in lines}


@cases(list(MEDIA))
def mediainfo_recognises(t, profile):
    info = media_info(t.drive(t.disc(profile, None)))
    equal(info["Mounted Media"], MEDIA[profile])
    formatted = {"dvd-ram": "other", "bd-r-pow": "appendable"}
    equal(info["Disc status"], formatted.get(profile, "blank"))


@cases(settings.scale(("dvd-r", "dvd+r", "dvd+rw", "bd-r-pow"), list(MEDIA)))
def growisofs_burns(t, profile):
    drive, image = t.drive(profile), payload(t)
    # Left to itself, it formats a blank BD-R for pseudo-overwrite.
    options = ["-use-the-force-luke=spare:none"] * (profile == "bd-r")
    output = run("growisofs", *options, "-Z", f"{drive.node}={image}")
    assert ":-" not in output, output
    reads_back(drive, image)
    equal(media_info(drive)["Mounted Media"], MEDIA[profile])


@cases(settings.scale(("dvd-rw",), ("dvd-rw", "dvd+rw", "bd-re")))
def dvd_rw_format_formats(t, profile):
    drive = t.drive(profile)
    run("dvd+rw-format", "-force=full" if profile == "dvd-rw" else "-force", drive.node)
    equal((drive.status.formatted, drive.status.capacity), (True, 32768))


@cases(settings.scale(("cd-r", "bd-r"), WRITE_ONCE))
def xorriso_adds_a_session(t, profile):
    drive, files = t.drive(profile), [payload(t, 50), payload(t, 60)]
    for path, close in zip(files, ("off", "on"), strict=True):
        options = ("-map", path, path.name, "-close", close)
        run("xorriso", "-dev", drive.node, "-write_type", "tao", *options)
    if profile == "cd-r":
        tried_session_at_once(drive)
    equal((drive.status.closed_sessions, drive.status.finalised), (2, True))
    with t.mount(t.drive(drive.remove(), "reader"), "ro", "iso9660") as mount:
        for path in files:
            equal((mount / path.name).read_bytes(), path.read_bytes())


@test
def wodim_burns_and_blanks_a_cd(t):
    drive, image = t.drive("cd-rw"), payload(t)
    wodim = ("wodim", f"dev={drive.node}", "gracetime=2")
    run(*wodim, "-tao", "-data", image)
    assert drive.status.finalised, "the disc is still open"
    reads_back(drive, image)
    run(*wodim, "blank=fast")
    equal(drive.status.next_writable, 0)
    tried_session_at_once(drive)


@test
def cdrwtool_formats_a_cd_for_udf(t):
    drive = t.drive("cd-rw")
    run("cdrwtool", "-d", drive.node, "-q")
    drive.reinsert()
    equal(os.listdir(t.mount(drive, "ro", "udf")), [])
