// SPDX-License-Identifier: GPL-2.0

//! The rules of the specification that no other test shows. `conformance.rst` says which is where.

mod files;
mod foreign;
mod image;
mod media;
mod partitions;
mod space;
mod specimens;
mod volume;
