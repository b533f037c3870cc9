# SPDX-License-Identifier: GPL-2.0
"""The choices of this run. run.py sets them before it imports any test."""

import os
import pathlib

driver = "udfrs"
soak = False
# Whether the tests with faults run on every kind of volume, and not just on a few.
all_faults = False
seed = 1
fixtures = None

corpus = pathlib.Path(
    os.environ.get("UDFRS_CORPUS")
    or pathlib.Path(__file__).resolve().parent.joinpath("../../../../../../../shared/corpus")
)


def scale(usual, soaking):
    return soaking if soak else usual
