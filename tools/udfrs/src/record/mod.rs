// SPDX-License-Identifier: GPL-2.0

//! Encoding the structures that both making and repairing a volume write.

mod stream;
mod volume;

pub use stream::*;
pub use volume::*;
