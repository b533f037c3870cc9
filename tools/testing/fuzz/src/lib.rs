// SPDX-License-Identifier: GPL-2.0

//! Damaged volumes and lying drives. Whatever they do, it is no panic and no hang.
//!
//! A [`Case`] names a [`Seed`](seed::Seed) and lists what is wrong with it. The fuzzer, the native
//! tests and `udfrs-torment` all take their cases from [`Case::mutate`].

pub mod case;
mod changes;
mod damage;
mod drive;
pub mod exercise;
pub mod image;
pub mod medium;
mod mutate;
pub mod readable;
pub mod seed;
pub mod tree;

pub use case::Case;
