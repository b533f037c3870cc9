# SPDX-License-Identifier: GPL-2.0
"""Usage: readers.py dvd|tree IMAGE ANSWER. Writes as JSON what the libraries of players find."""

import hashlib
import json
import sys
from ctypes import CDLL, POINTER, Structure, byref, c_char_p, c_int, c_int64, c_uint, c_void_p
from ctypes import create_string_buffer as buffer

BLOCK = 2048
INFO, BACKUP, MENU, TITLES = range(4)


def pointer_from(function, *arguments):
    function.restype = c_void_p
    return c_void_p(function(*arguments))


def dvd(image):
    """The first block of each file, and a sum of each part of each set as libdvdread plays it."""
    library = CDLL("libdvdread.so.8")
    disc = pointer_from(library.DVDOpen, image)
    assert disc
    found = {"blocks": {}, "sums": {}}
    for number in range(100):
        info = pointer_from(library.ifoOpen, disc, number)
        if not info:
            return found
        stem = f"VTS_{number:02}_0" if number else "VIDEO_TS"
        names = {INFO: f"{stem}.IFO", BACKUP: f"{stem}.BUP", MENU: f"{stem}.VOB"}
        names |= {TITLES: f"VTS_{number:02}_1.VOB"} if number else {}
        for part, name in names.items():
            path = f"/VIDEO_TS/{name}".encode()
            found["blocks"][name] = library.UDFFindFile(disc, path, byref(c_uint()))
            file = pointer_from(library.DVDOpenFile, disc, number, part)
            blocks = library.DVDFileSize(file)
            data = buffer(blocks * BLOCK)
            if part in (INFO, BACKUP):
                assert library.DVDReadBytes(file, data, len(data)) == len(data)
            else:
                assert library.DVDReadBlocks(file, 0, blocks, data) == blocks
            found["sums"][name] = hashlib.sha256(data).hexdigest()
    return found


class Name(Structure):
    _fields_ = (("kind", c_uint), ("name", c_char_p))


def tree(image):
    """A sum of each file that libudfread finds."""
    library, found, directory_kind = CDLL("libudfread.so.0"), {}, 1
    library.udfread_readdir.restype = POINTER(Name)
    library.udfread_file_size.restype = c_int64
    library.udfread_file_read.restype = c_int
    volume = pointer_from(library.udfread_init)
    assert library.udfread_open(volume, image) == 0
    pending, entry = [b""], Name()
    while pending:
        above = pending.pop()
        directory = pointer_from(library.udfread_opendir, volume, above + b"/")
        while directory and library.udfread_readdir(directory, byref(entry)):
            path = above + b"/" + entry.name
            if entry.kind == directory_kind:
                pending.append(path)
            elif file := pointer_from(library.udfread_file_open, volume, path):
                data = buffer(library.udfread_file_size(file))
                library.udfread_file_read(file, data, len(data))
                found[path[1:].decode()] = hashlib.sha256(data).hexdigest()
    return found


with open(sys.argv[3], "w") as answer:
    json.dump({"dvd": dvd, "tree": tree}[sys.argv[1]](sys.argv[2].encode()), answer)
