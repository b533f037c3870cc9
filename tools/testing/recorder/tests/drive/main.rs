// SPDX-License-Identifier: GPL-2.0

//! The drive, command by command: what it answers, and what it refuses.

mod conditions;
mod faults;
mod files;
mod host;
mod rewritable;
mod sequential;
