// SPDX-License-Identifier: GPL-2.0

//! The commands of udfrsctl.

pub mod browse;
pub mod extract;
pub mod generations;
pub mod grow;
pub mod info;
pub mod settings;
pub mod streams;
