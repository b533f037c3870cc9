// SPDX-License-Identifier: GPL-2.0

//! File system registration.

use crate::{bindings, context, super_block, sysfs::Directory};
use kernel::{container_of, error::to_result, prelude::*, types::Opaque};

/// Keeps a file system mountable until it is dropped.
///
/// It belongs in the module's own state: every mount holds a reference to the module.
///
/// # Invariants
///
/// `fs_type` is registered.
#[pin_data(PinnedDrop)]
pub struct Registration {
    directory: Directory,
    #[pin]
    fs_type: Opaque<bindings::file_system_type>,
}

// SAFETY: Any thread may unregister a file system.
unsafe impl Send for Registration {}
// SAFETY: Only the directory is shared, and sysfs does its own locking.
unsafe impl Sync for Registration {}

impl Registration {
    /// Registers `T`.
    pub fn new<T: context::Operations>(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            directory: Directory::new(T::NAME, None)?,
            // INVARIANT: Initialisation fails unless registration succeeds.
            fs_type <- Opaque::try_ffi_init(|slot: *mut bindings::file_system_type| {
                let fs_type = bindings::file_system_type {
                    name: T::NAME.as_char_ptr(),
                    fs_flags: bindings::FS_REQUIRES_DEV as c_int,
                    init_fs_context: Some(context::init_fs_context::<T>),
                    kill_sb: Some(super_block::kill_sb::<T>),
                    owner: module.as_ptr(),
                    ..pin_init::zeroed()
                };
                // SAFETY: `slot` is valid for writes, and stays pinned until `drop` unregisters it.
                to_result(unsafe {
                    slot.write(fs_type);
                    bindings::register_filesystem(slot)
                })
            }),
        })
    }

    /// Returns the directory in sysfs of the type of a superblock.
    ///
    /// # Safety
    ///
    /// `sb` must be live for `'a`, and of a type that a `Registration` has registered.
    pub(crate) unsafe fn directory<'a>(sb: *mut bindings::super_block) -> &'a Directory {
        // SAFETY: The type lies in a registration, which the superblock keeps alive. The field was
        // initialised before the type was registered.
        unsafe { &(*container_of!(Opaque::cast_from((*sb).s_type), Self, fs_type)).directory }
    }
}

#[pinned_drop]
impl PinnedDrop for Registration {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: `fs_type` is registered, by the invariant.
        unsafe { bindings::unregister_filesystem(self.fs_type.get()) };
        // SAFETY: It may be called wherever sleeping is allowed. It waits for the `free_inode`
        // callbacks, which are this module's code.
        unsafe { bindings::rcu_barrier() };
    }
}
