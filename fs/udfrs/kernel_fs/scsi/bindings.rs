// SPDX-License-Identifier: GPL-2.0

//! The crate's bindings, and those of SCSI.

#![allow(
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_upper_case_globals,
    unreachable_pub
)]

pub use crate::bindings::*;
use kernel::ffi;

include!(concat!(
    env!("KERNEL_FS_OBJ"),
    "/scsi/bindings_generated.rs"
));
