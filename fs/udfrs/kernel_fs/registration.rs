// SPDX-License-Identifier: GPL-2.0

//! File system registration.

use crate::{bindings, context, super_block, sysfs::Root};
use kernel::{container_of, error::to_result, prelude::*, types::Opaque};

/// One of the names under which a file system can be mounted.
///
/// # Invariants
///
/// `raw` is initialised, and `directory` outlives it.
#[pin_data(PinnedDrop)]
struct Type {
    directory: *const Root,
    #[pin]
    raw: Opaque<bindings::file_system_type>,
}

impl Type {
    /// # Safety
    ///
    /// `directory` must stay in place until the result is dropped.
    unsafe fn new<T: context::Operations>(
        name: &'static CStr,
        module: &'static ThisModule,
        directory: *const Root,
    ) -> impl PinInit<Self> {
        pin_init!(Self {
            directory,
            raw: Opaque::new(bindings::file_system_type {
                name: name.as_char_ptr(),
                fs_flags: (bindings::FS_REQUIRES_DEV | bindings::FS_ALLOW_IDMAP) as c_int,
                init_fs_context: Some(context::init_fs_context::<T>),
                kill_sb: Some(super_block::kill_sb::<T>),
                owner: module.as_ptr(),
                ..pin_init::zeroed()
            }),
        })
    }

    fn register(self: Pin<&Self>) -> Result {
        // SAFETY: `raw` is initialised, and stays pinned until `drop` unregisters it.
        to_result(unsafe { bindings::register_filesystem(self.raw.get()) })
    }
}

#[pinned_drop]
impl PinnedDrop for Type {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: `raw` is initialised. If it is not registered, this only fails.
        if unsafe { bindings::unregister_filesystem(self.raw.get()) } == 0 {
            // SAFETY: It may be called wherever sleeping is allowed. It waits for the `free_inode`
            // callbacks, which are this module's code.
            unsafe { bindings::rcu_barrier() };
        }
    }
}

/// Keeps a file system mountable until it is dropped.
///
/// It belongs in the module's own state: every mount holds a reference to the module, and lockdep
/// needs the keys in a type to be static.
#[pin_data]
pub struct Registration {
    #[pin]
    own: Type,
    #[pin]
    alias: Type,
    // Dropped last, as the types point at it.
    #[pin]
    directory: Root,
}

// SAFETY: Any thread may unregister a file system.
unsafe impl Send for Registration {}
// SAFETY: sysfs and the list of file systems do their own locking.
unsafe impl Sync for Registration {}

impl Registration {
    /// Registers `T` under its own name, and prepares `alias` for [`Self::register_alias`].
    pub fn new<T: context::Operations>(
        module: &'static ThisModule,
        alias: &'static CStr,
    ) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            directory <- Root::new(T::NAME),
            // SAFETY: The directory is part of this pinned value, and is dropped after the types.
            own <- unsafe { Type::new::<T>(T::NAME, module, &raw const *directory) },
            // SAFETY: As above.
            alias <- unsafe { Type::new::<T>(alias, module, &raw const *directory) },
        })
        .pin_chain(|this| this.project().own.as_ref().register())
    }

    /// Registers the alias as well. Fails with [`EBUSY`] if a file system has that name.
    pub fn register_alias(self: Pin<&mut Self>) -> Result {
        self.project().alias.as_ref().register()
    }

    /// Returns the directory in sysfs of the type of a superblock.
    ///
    /// # Safety
    ///
    /// `sb` must be live for `'a`, and of a type that a `Registration` has registered.
    pub(crate) unsafe fn directory<'a>(sb: *mut bindings::super_block) -> &'a Root {
        // SAFETY: The type lies in a registration, which the superblock keeps alive.
        unsafe { &*(*container_of!(Opaque::cast_from((*sb).s_type), Type, raw)).directory }
    }
}
