// SPDX-License-Identifier: GPL-2.0

//! Making, checking, repairing and inspecting UDF volumes.

#![deny(unsafe_code)]

pub mod acl;
pub mod check;
pub mod cli;
pub mod ctl;
pub mod disc;
pub mod finding;
pub mod fix;
pub mod image;
pub mod iso9660;
pub mod lines;
pub mod mapfile;
pub mod mkfs;
pub mod mounted;
pub mod record;
pub mod repair;
pub mod rescue;
pub mod runs;
pub mod store;
pub mod sums;
pub mod text;
