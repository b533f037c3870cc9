// SPDX-License-Identifier: GPL-2.0

//! The commands of udfrsctl.

pub mod bridge;
pub mod browse;
pub mod cat;
pub mod change;
pub mod close;
mod data;
pub(crate) mod destination;
pub mod extract;
pub mod generations;
pub mod grow;
pub mod info;
pub mod medium;
pub mod restore;
pub mod settings;
pub mod streams;
pub mod test_drive;
pub mod verify;
