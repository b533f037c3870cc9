// SPDX-License-Identifier: GPL-2.0

//! The kernel's bindings, and those that it lacks.
//!
//! A structure that `kernel::bindings` knows only by name is defined again here, and this
//! definition hides that one. Pointers are cast where the two meet.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

pub use kernel::bindings::*;
use kernel::ffi;

include!(concat!(env!("KERNEL_FS_OBJ"), "/bindings_generated.rs"));
include!(concat!(env!("KERNEL_FS_OBJ"), "/helpers_generated.rs"));
