// SPDX-License-Identifier: GPL-2.0

//! Tests of `udfrsctl rescue`. `UDFRS_SOAK=1` loses sectors in many more ways.

#[path = "../common/mod.rs"]
mod common;
mod keeping;
mod kit;
mod losses;
mod running;
mod structures;
