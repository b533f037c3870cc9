// SPDX-License-Identifier: GPL-2.0

//! The Universal Disk Format file system.
//!
//! [`format`], [`media`] and [`volume`] are portable, and reach the kernel only through [`host`].
//! `ops` joins them to the VFS, through the safe abstractions of [`kernel_fs`].

#![forbid(unsafe_code)]

pub mod format;
pub mod host;
pub mod media;
mod ops;
pub mod volume;

use kernel::prelude::*;

module! {
    type: UdfrsModule,
    name: "udfrs",
    description: "Universal Disk Format file system",
    license: "GPL",
    alias: ["fs-udfrs"],
    params: {
        record: bool {
            default: false,
            description: "Write to write-once volumes unless a mount says norecord",
        },
    },
}

#[pin_data]
struct UdfrsModule {
    #[pin]
    registration: kernel_fs::Registration,
}

impl kernel::InPlaceModule for UdfrsModule {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            registration <- kernel_fs::Registration::new::<ops::Udfrs>(module),
        })
    }
}
