// SPDX-License-Identifier: GPL-2.0

//! The figures that a mount shows in `/sys/fs/TYPE/DEVICE`.
//!
//! C header: [`include/linux/kobject.h`](srctree/include/linux/kobject.h)

use crate::{bindings, super_block::Operations, FileSystem};
use core::ptr::{self, NonNull};
use kernel::{container_of, error::to_result, prelude::*};

/// A read-only file that holds a number.
pub struct Attribute<T: FileSystem> {
    /// The file's name.
    pub name: &'static CStr,
    /// Returns the number. If there is none at the start of a mount, that has no such file.
    pub value: fn(&T::Data) -> Option<u64>,
}

/// A directory in sysfs.
///
/// # Invariants
///
/// This value owns a reference to a result of `kobject_create_and_add`.
pub(crate) struct Directory(NonNull<bindings::kobject>);

impl Directory {
    /// Makes a directory in `parent`, or else in `/sys/fs`.
    pub(crate) fn new(name: &CStr, parent: Option<&Self>) -> Result<Self> {
        // SAFETY: `fs_kobj` is set once, at boot. Either parent is live, and the name is copied.
        let raw = unsafe {
            let parent = parent.map_or(bindings::fs_kobj, |parent| parent.0.as_ptr());
            bindings::kobject_create_and_add(name.as_char_ptr(), parent)
        };
        // INVARIANT: A non-null result carries a reference.
        NonNull::new(raw).map(Self).ok_or(ENOMEM)
    }

    /// Takes it out of sysfs, and waits for the readers of its files.
    fn remove(&self) {
        // SAFETY: We own a reference, and a second call does nothing.
        unsafe { bindings::kobject_del(self.0.as_ptr()) };
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.remove();
        // SAFETY: We own a reference.
        unsafe { bindings::kobject_put(self.0.as_ptr()) };
    }
}

struct File<T: FileSystem> {
    raw: bindings::kobj_attribute,
    data: *const T::Data,
    value: fn(&T::Data) -> Option<u64>,
}

impl<T: FileSystem> File<T> {
    /// # Safety
    ///
    /// Only sysfs may call it, for the attribute of a `File<T>`.
    unsafe extern "C" fn show(
        _directory: *mut bindings::kobject,
        attribute: *mut bindings::kobj_attribute,
        page: *mut c_char,
    ) -> isize {
        // SAFETY: The file and its data outlive the directory, whose removal waits for this call.
        let value = unsafe {
            let file = container_of!(attribute, Self, raw);
            ((*file).value)(&*(*file).data)
        };
        let Some(value) = value else {
            return ENODATA.to_errno() as isize;
        };
        // SAFETY: `page` is this operation's argument, and the format matches the value.
        unsafe { bindings::sysfs_emit(page, c"%llu\n".as_char_ptr(), value) as isize }
    }
}

/// The directory of one mount.
pub(crate) struct Attributes<T: FileSystem> {
    // Dropped first, as sysfs points at the files.
    directory: Directory,
    files: KVec<File<T>>,
}

impl<T: Operations> Attributes<T> {
    /// Shows the attributes of `T` in a new directory in `parent`.
    ///
    /// # Safety
    ///
    /// `data` must stay in place until the result is dropped.
    pub(crate) unsafe fn new(name: &CStr, parent: &Directory, data: &T::Data) -> Result<Self> {
        let mut files = KVec::new();
        for attribute in T::ATTRIBUTES.iter().filter(|a| (a.value)(data).is_some()) {
            let mut raw: bindings::kobj_attribute = pin_init::zeroed();
            (raw.attr.name, raw.attr.mode) = (attribute.name.as_char_ptr(), 0o444);
            raw.__bindgen_anon_1.show = Some(File::<T>::show);
            // SAFETY: The attribute is valid for writes.
            unsafe { bindings::sysfs_attr_init(&mut raw.attr) };
            let value = attribute.value;
            files.push(File { raw, data, value }, GFP_KERNEL)?;
        }
        let directory = Directory::new(name, Some(parent))?;
        let this = Self { directory, files };
        for file in &this.files {
            let (directory, attribute) = (this.directory.0.as_ptr(), &file.raw.attr);
            // SAFETY: The directory is live. The files do not move again, and outlive it.
            to_result(unsafe {
                bindings::sysfs_create_file_ns(directory, attribute, ptr::null())
            })?;
        }
        Ok(this)
    }
}

impl<T: FileSystem> Attributes<T> {
    /// Removes the directory now, which frees its name.
    pub(crate) fn remove(&self) {
        self.directory.remove();
    }
}
