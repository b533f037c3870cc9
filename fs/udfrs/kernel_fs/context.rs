// SPDX-License-Identifier: GPL-2.0

//! Mounting and remounting.
//!
//! C headers: [`include/linux/fs_context.h`](srctree/include/linux/fs_context.h),
//! [`include/linux/fs_parser.h`](srctree/include/linux/fs_parser.h)

use crate::{
    bindings, export, inode,
    sched::NoFs,
    super_block::{self, SuperBlock},
    to_errno, xattr,
};
use core::{fmt, marker::PhantomData, mem, ptr};
use kernel::{
    error::to_result,
    prelude::*,
    types::{ForeignOwnable, Opaque},
};

/// The operations of a file system context, `struct fs_context_operations`.
///
/// Mounting and remounting run under a [`NoFs`]. They may take half of the stack, which leaves too
/// little for reclaim to evict another file system's inodes on top of them.
pub trait Operations: super_block::Operations + export::Operations + xattr::Operations {
    /// The options gathered for one mount or remount.
    type Options: Send + 'static;

    /// Returns the options to start from. For a remount, `mounted` is the superblock.
    fn init(mounted: Option<&SuperBlock<Self>>) -> Self::Options;

    /// Records `given` in `options`, or fails with [`ENOPARAM`] if it has no such parameter.
    fn parse_param(options: &mut Self::Options, given: &Parameter<'_>, context: &Context)
        -> Result;

    /// Reads the device and sets up a new superblock.
    fn fill_super(
        sb: &mut super_block::New<'_>,
        options: &mut Self::Options,
        context: &Context,
    ) -> Result<Pin<KBox<Self::Data>>>;

    /// Finishes the mount and returns the root directory.
    ///
    /// [`put_super`](super_block::Operations::put_super) is called only if this succeeds.
    fn init_root<'a>(sb: &'a SuperBlock<Self>, context: &Context) -> Result<inode::Ref<'a, Self>>;

    /// Checks that a mount with `options` may show `sb`, which an earlier mount may have set up.
    fn check_mount(sb: &SuperBlock<Self>, options: &Self::Options, context: &Context) -> Result;

    /// Applies new options. Everything written so far has been synchronised, if it could be.
    fn reconfigure(sb: &SuperBlock<Self>, options: &Self::Options, context: &Context) -> Result;
}

/// A mount or remount in progress.
///
/// # Invariants
///
/// The context is valid, and belongs to the current task.
#[repr(transparent)]
pub struct Context(Opaque<bindings::fs_context>);

impl Context {
    /// Borrows a context.
    ///
    /// # Safety
    ///
    /// `fc` must be the argument of a context operation that is running for all of `'a`.
    unsafe fn from_raw<'a>(fc: *mut bindings::fs_context) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariant.
        unsafe { &*fc.cast() }
    }

    fn has_flag(&self, flag: c_ulong) -> bool {
        // SAFETY: The context is valid.
        unsafe { (*self.0.get()).sb_flags as c_ulong & flag != 0 }
    }

    /// Returns whether this is a remount.
    pub fn is_remount(&self) -> bool {
        // SAFETY: The context is valid.
        unsafe {
            (*self.0.get()).purpose() == bindings::fs_context_purpose_FS_CONTEXT_FOR_RECONFIGURE
        }
    }

    /// Returns whether a remount asks for read-only, for read-write, or for neither.
    pub fn read_only(&self) -> Option<bool> {
        // SAFETY: The context is valid.
        let mask = unsafe { (*self.0.get()).sb_flags_mask } as c_ulong;
        (mask & bindings::SB_RDONLY != 0).then(|| self.has_flag(bindings::SB_RDONLY))
    }

    /// Tells the mounting program why it failed, and returns `error`.
    ///
    /// With mount(2), which has no log, the message goes to the kernel's unless `MS_SILENT` is set.
    pub fn fail(&self, error: Error, message: fmt::Arguments<'_>) -> Error {
        // SAFETY: The context is valid.
        let bindings::p_log { prefix, log } = unsafe { (&raw const (*self.0.get()).log).read() };
        if !log.is_null() || !self.has_flag(bindings::SB_SILENT) {
            let message = ptr::from_ref(&message);
            // SAFETY: The log and prefix are the context's, and `%pA` takes `fmt::Arguments`.
            unsafe { bindings::logfc(log, prefix, b'e', c"%pA".as_char_ptr(), message) };
        }
        error
    }
}

/// A parameter that has been given for a mount. Asking for the wrong kind of value fails, and tells
/// the mounting program.
///
/// # Invariants
///
/// `raw` is the argument of the running `parse_param` operation of `context`.
pub struct Parameter<'a> {
    raw: *mut bindings::fs_parameter,
    context: &'a Context,
}

impl Parameter<'_> {
    /// Returns its name.
    pub fn name(&self) -> &CStr {
        // SAFETY: The parameter is valid, and the VFS refuses one without a key.
        unsafe { CStr::from_char_ptr((*self.raw).key) }
    }

    fn parse(&self, parser: bindings::fs_param_type) -> Result<bindings::fs_parse_result> {
        // SAFETY: Zeroes are valid for both types, and a zeroed entry ends the table.
        let (mut table, mut result): ([bindings::fs_parameter_spec; 2], bindings::fs_parse_result) =
            unsafe { mem::zeroed() };
        table[0].name = self.name().as_char_ptr();
        table[0].type_ = parser;
        // SAFETY: The table is terminated, and the other pointers are valid.
        to_result(unsafe {
            let log = &raw mut (*self.context.0.get()).log;
            bindings::__fs_parse(log, table.as_ptr(), self.raw, &mut result)
        })?;
        Ok(result)
    }

    /// Fails if it has a value.
    pub fn flag(&self) -> Result {
        self.parse(None).map(drop)
    }

    /// Returns its number: hexadecimal after `0x`, octal after `0`, otherwise decimal.
    pub fn u32(&self) -> Result<u32> {
        let result = self.parse(Some(bindings::fs_param_is_u32))?;
        // SAFETY: `fs_param_is_u32` succeeded, so it set this member.
        Ok(unsafe { *result.__bindgen_anon_1.uint_32 })
    }

    /// Returns its text, which is not empty.
    pub fn string(&self) -> Result<&CStr> {
        self.parse(Some(bindings::fs_param_is_string))?;
        // SAFETY: `fs_param_is_string` succeeded, so the value is a C string.
        Ok(unsafe { CStr::from_char_ptr((*self.raw).__bindgen_anon_1.string) })
    }
}

/// The `init_fs_context` operation of `T`.
///
/// # Safety
///
/// `fc` must be a new context for the file system type that was registered for `T`.
pub(crate) unsafe extern "C" fn init_fs_context<T: Operations>(
    fc: *mut kernel::bindings::fs_context,
) -> c_int {
    let fc = fc.cast::<bindings::fs_context>();
    // SAFETY: This is an operation of `fc`.
    let remount = unsafe { Context::from_raw(fc) }.is_remount();
    // SAFETY: A remount holds the root of a mounted superblock of this type.
    let mounted = remount.then(|| unsafe { SuperBlock::from_raw((*(*fc).root).d_sb) });
    match KBox::new(T::init(mounted), GFP_KERNEL) {
        // SAFETY: The context is ours to set up. `Table` relies on what is stored here.
        Ok(options) => unsafe {
            (*fc).fs_private = options.into_foreign();
            (*fc).ops = Table::<T>::TABLE;
            0
        },
        Err(_) => ENOMEM.to_errno(),
    }
}

/// The C table of `T`. Its functions get a context that [`init_fs_context`] set up, one at a time.
struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    const TABLE: &'static bindings::fs_context_operations = &bindings::fs_context_operations {
        free: Some(Self::free),
        dup: None,
        parse_param: Some(Self::parse_param),
        parse_monolithic: None,
        get_tree: Some(Self::get_tree),
        reconfigure: Some(Self::reconfigure),
    };

    /// Borrows a context and its options.
    ///
    /// # Safety
    ///
    /// It may be called once in each operation of this table, with that operation's context.
    unsafe fn borrow<'a>(fc: *mut bindings::fs_context) -> (&'a Context, &'a mut T::Options) {
        // SAFETY: `fs_private` holds the options, and no other operation is running.
        unsafe { (Context::from_raw(fc), &mut *(*fc).fs_private.cast()) }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn free(fc: *mut bindings::fs_context) {
        // SAFETY: `fs_private` came from `into_foreign`, and this is the last operation.
        drop(unsafe { KBox::<T::Options>::from_foreign((*fc).fs_private) });
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn parse_param(
        fc: *mut bindings::fs_context,
        param: *mut bindings::fs_parameter,
    ) -> c_int {
        // SAFETY: This is an operation of `fc`.
        let (context, options) = unsafe { Self::borrow(fc) };
        // INVARIANT: `param` is this operation's argument.
        let given = Parameter {
            raw: param,
            context,
        };
        to_errno(T::parse_param(options, &given, context))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn get_tree(fc: *mut bindings::fs_context) -> c_int {
        // SAFETY: This is an operation of `fc`.
        let found = unsafe { super_block::get_tree(fc, Context::from_raw(fc), Self::fill_super) };
        to_errno(found.and_then(|()| {
            // SAFETY: As above. The context has the root of a locked superblock of this type.
            let ((context, options), sb) = unsafe { (Self::borrow(fc), (*(*fc).root).d_sb) };
            // SAFETY: The superblock has been filled, and the root keeps it alive.
            let checked = T::check_mount(unsafe { SuperBlock::from_raw(sb) }, options, context);
            // SAFETY: A failure has to give up the root, the lock and the active reference.
            checked.inspect_err(|_| unsafe {
                bindings::dput((&raw mut (*fc).root).replace(core::ptr::null_mut()));
                bindings::deactivate_locked_super(sb);
            })
        }))
    }

    /// # Safety
    ///
    /// It may be called only on behalf of [`Self::get_tree`], as `get_tree_bdev` does.
    unsafe extern "C" fn fill_super(
        sb: *mut bindings::super_block,
        fc: *mut bindings::fs_context,
    ) -> c_int {
        // SAFETY: This is part of an operation of `fc`.
        let (context, options) = unsafe { Self::borrow(fc) };
        let _no_fs = NoFs::enter();
        // SAFETY: `sb` is a new superblock of this type, with its device open.
        to_errno(unsafe { super_block::fill::<T>(sb, options, context) })
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn reconfigure(fc: *mut bindings::fs_context) -> c_int {
        // SAFETY: This is an operation of `fc`.
        let (context, options) = unsafe { Self::borrow(fc) };
        // SAFETY: A remount holds the root of a mounted superblock of this type.
        let sb = unsafe { SuperBlock::<T>::from_raw((*(*fc).root).d_sb) };
        // A failure must not keep a broken file system from becoming read-only.
        // SAFETY: The VFS holds `s_umount`.
        unsafe { bindings::sync_filesystem(sb.as_raw()) };
        let _no_fs = NoFs::enter();
        to_errno(T::reconfigure(sb, options, context))
    }
}
