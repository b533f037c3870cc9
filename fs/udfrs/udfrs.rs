// SPDX-License-Identifier: GPL-2.0

//! The Universal Disk Format file system.
//!
//! Everything from [`format`] up to [`engine`] is portable, and reaches the kernel only through
//! [`host`]. `ops` joins that to the VFS, through the safe abstractions of [`kernel_fs`].
//! `Documentation/filesystems/udfrs/architecture.rst` has the map.

#![forbid(unsafe_code)]
#![warn(clippy::match_bool)]

mod alloc;
mod commit;
pub mod dir;
pub mod engine;
pub mod format;
pub mod host;
pub mod inode;
pub mod media;
mod metadata;
pub mod namei;
mod ops;
pub mod recording;
mod recovery;
mod txn;
pub mod volume;
mod writer;
pub mod xattr;

use kernel::prelude::*;
use kernel_fs::Registration;

// `module!` takes no `cfg` within its list of aliases.
macro_rules! module_with_aliases {
    ($($alias:tt),*) => {
        kernel_fs::module! {
            type: UdfrsModule,
            name: "udfrs",
            description: "Universal Disk Format file system",
            license: "GPL",
            alias: [$($alias),*],
            params: {
                as_udf: bool {
                    default: cfg!(CONFIG_UDFRS_AS_UDF),
                    description: "Also serve mounts of the type udf",
                },
                record: bool {
                    default: false,
                    description: "Write to write-once volumes unless a mount says norecord",
                },
            },
        }
    };
}

#[cfg(CONFIG_UDFRS_AS_UDF)]
module_with_aliases!("fs-udfrs", "fs-udf");
#[cfg(not(CONFIG_UDFRS_AS_UDF))]
module_with_aliases!("fs-udfrs");

#[pin_data]
struct UdfrsModule {
    #[pin]
    registration: Registration,
}

impl kernel::InPlaceModule for UdfrsModule {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            registration <- Registration::new::<ops::Udfrs>(module, c"udf"),
        })
        .pin_chain(|this| {
            // The type udfrs may be in use already, so it is too late to fail.
            let registration = this.project().registration;
            let as_udf = kernel_fs::is_set(&module_parameters::as_udf);
            if as_udf && registration.register_alias().is_err() {
                pr_warn!("another driver has the type udf; unload both, then load udfrs\n");
            }
            Ok(())
        })
    }
}
