// SPDX-License-Identifier: GPL-2.0

//! Encoding the structures that both making and repairing a volume write.

mod directory;
mod file;
mod identity;
mod space;
mod volume;

pub use directory::*;
pub use file::*;
pub use identity::*;
pub use space::*;
pub use volume::*;
