// SPDX-License-Identifier: GPL-2.0

//! File operations.

use super::{Emitter, File, Iocb};
use crate::{bindings, errno::EOPNOTSUPP, to_errno, FileSystem};
use core::{marker::PhantomData, ops::Range};
use kernel::{
    error::{from_result, VTABLE_DEFAULT_ERROR},
    iov::{IovIterDest, IovIterSource},
    prelude::*,
};

/// What the offset of a seek is relative to, or looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Whence {
    /// The start.
    Set = bindings::SEEK_SET,
    /// The present position.
    Current = bindings::SEEK_CUR,
    /// The end.
    End = bindings::SEEK_END,
    /// The first data at or after the offset.
    Data = bindings::SEEK_DATA,
    /// The first hole at or after the offset.
    Hole = bindings::SEEK_HOLE,
}

/// What fallocate(2) should do to a range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fallocate {
    /// Give its holes space.
    Allocate,
    /// Make it read as zeros, and give it space.
    Zero,
    /// Make it a hole.
    Punch,
}

/// A memory mapping of a file that is being set up, `struct vm_area_desc`.
///
/// # Invariants
///
/// `desc` is the argument of an `mmap_prepare` operation of `T` that runs for `'a`.
pub struct Area<'a, T: FileSystem> {
    pub(crate) desc: *mut bindings::vm_area_desc,
    _file: PhantomData<&'a File<T>>,
}

type Fs<O> = <O as Operations>::FileSystem;

/// The operations on an open file, `struct file_operations`.
///
/// Splicing and leases come with them. Files that can be read accept `O_DIRECT`.
#[vtable]
pub trait Operations: Sized + 'static {
    /// The file system that the file belongs to.
    type FileSystem: FileSystem;

    /// Moves the position, and returns it.
    fn llseek(file: &File<Fs<Self>>, offset: i64, whence: Whence) -> Result<u64>;

    /// Makes `range` and the inode durable.
    fn fsync(file: &File<Fs<Self>>, range: Range<u64>) -> Result;

    /// Runs an ioctl whose argument is a pointer, for 32-bit programs too.
    fn ioctl(file: &File<Fs<Self>>, command: u32, argument: UserPtr) -> Result;

    /// Reads.
    fn read_iter(_iocb: Iocb<'_, Fs<Self>>, _to: &mut IovIterDest<'_>) -> Result<usize> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Writes.
    fn write_iter(_iocb: Iocb<'_, Fs<Self>>, _from: &mut IovIterSource<'_>) -> Result<usize> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Lists a directory, whose lock is held shared.
    fn iterate_shared(_file: &File<Fs<Self>>, _emitter: &Emitter) -> Result {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Sets up a memory mapping.
    fn mmap_prepare(_area: Area<'_, Fs<Self>>) -> Result {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Changes the space behind `range`, and extends the file over it unless `keep_size` is set.
    fn fallocate(
        _file: &File<Fs<Self>>,
        _mode: Fallocate,
        _range: Range<u64>,
        _keep_size: bool,
    ) -> Result {
        build_error!(VTABLE_DEFAULT_ERROR)
    }
}

/// The C table of `O`. Its functions get open files of `O::FileSystem` that outlive the call.
pub(crate) struct Table<O>(PhantomData<O>);

impl<O: Operations> Table<O> {
    pub(crate) const TABLE: &'static bindings::file_operations = &bindings::file_operations {
        llseek: Some(Self::llseek),
        fsync: Some(Self::fsync),
        unlocked_ioctl: Some(Self::ioctl),
        compat_ioctl: bindings::compat_ptr_ioctl,
        #[cfg(CONFIG_FILE_LOCKING)]
        setlease: Some(bindings::generic_setlease),
        open: optional!(O::HAS_READ_ITER, Self::open),
        read_iter: optional!(O::HAS_READ_ITER, Self::read_iter),
        splice_read: optional!(O::HAS_READ_ITER, bindings::filemap_splice_read),
        write_iter: optional!(O::HAS_WRITE_ITER, Self::write_iter),
        splice_write: optional!(O::HAS_WRITE_ITER, bindings::iter_file_splice_write),
        iterate_shared: optional!(O::HAS_ITERATE_SHARED, Self::iterate_shared),
        read: optional!(O::HAS_ITERATE_SHARED, bindings::generic_read_dir),
        mmap_prepare: optional!(O::HAS_MMAP_PREPARE, Self::mmap_prepare),
        fallocate: optional!(O::HAS_FALLOCATE, Self::fallocate),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: Both are valid, and no other task can see the file yet.
        unsafe {
            (*file).f_mode |= bindings::FMODE_CAN_ODIRECT;
            bindings::generic_file_open(inode, file)
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn llseek(
        file: *mut bindings::file,
        offset: bindings::loff_t,
        whence: c_int,
    ) -> bindings::loff_t {
        // SAFETY: The file is ours.
        let file = unsafe { File::from_raw(file) };
        from_result(|| {
            let whence = [
                Whence::Set,
                Whence::Current,
                Whence::End,
                Whence::Data,
                Whence::Hole,
            ]
            .into_iter()
            .find(|&known| known as c_int == whence);
            Ok(O::llseek(file, offset, whence.ok_or(EINVAL)?)?.try_into()?)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn fsync(
        file: *mut bindings::file,
        first: bindings::loff_t,
        last: bindings::loff_t,
        _datasync: c_int,
    ) -> c_int {
        let range = first as u64..(last as u64).saturating_add(1);
        // SAFETY: The file is ours.
        to_errno(O::fsync(unsafe { File::from_raw(file) }, range))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn ioctl(
        file: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: The file is ours.
        let file = unsafe { File::from_raw(file) };
        to_errno(O::ioctl(file, command, UserPtr::from_addr(argument))) as c_long
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn read_iter(
        iocb: *mut bindings::kiocb,
        to: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: These are the arguments of this operation, so `to` is a destination.
        unsafe {
            let to = IovIterDest::from_raw(to);
            Iocb::serve(iocb, to.len(), |iocb| O::read_iter(iocb, to))
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn write_iter(
        iocb: *mut bindings::kiocb,
        from: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: These are the arguments of this operation, so `from` is a source.
        unsafe {
            let from = IovIterSource::from_raw(from);
            Iocb::serve(iocb, from.len(), |iocb| O::write_iter(iocb, from))
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn iterate_shared(
        file: *mut bindings::file,
        context: *mut bindings::dir_context,
    ) -> c_int {
        // SAFETY: These are the arguments of this operation.
        let (file, emitter) = unsafe { (File::from_raw(file), Emitter::from_raw(context)) };
        to_errno(O::iterate_shared(file, emitter))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn mmap_prepare(desc: *mut bindings::vm_area_desc) -> c_int {
        // INVARIANT: `desc` is the argument of this operation.
        to_errno(O::mmap_prepare(Area {
            desc,
            _file: PhantomData,
        }))
    }

    /// # Safety
    ///
    /// Only the VFS may call it, through this table.
    unsafe extern "C" fn fallocate(
        file: *mut bindings::file,
        mode: c_int,
        offset: bindings::loff_t,
        len: bindings::loff_t,
    ) -> c_long {
        let keep_size = mode as u32 & bindings::FALLOC_FL_KEEP_SIZE != 0;
        let mode = match mode as u32 & !bindings::FALLOC_FL_KEEP_SIZE {
            bindings::FALLOC_FL_ALLOCATE_RANGE => Fallocate::Allocate,
            bindings::FALLOC_FL_ZERO_RANGE => Fallocate::Zero,
            bindings::FALLOC_FL_PUNCH_HOLE => Fallocate::Punch,
            _ => return EOPNOTSUPP.to_errno() as c_long,
        };
        // The VFS has checked that neither is negative.
        let range = offset as u64..offset as u64 + len as u64;
        // SAFETY: The file is ours.
        let file = unsafe { File::from_raw(file) };
        to_errno(O::fallocate(file, mode, range, keep_size)) as c_long
    }
}
