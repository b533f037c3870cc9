// SPDX-License-Identifier: GPL-2.0

//! The figures that a mount shows in `/sys/fs/TYPE/DEVICE`.
//!
//! C header: [`include/linux/kobject.h`](srctree/include/linux/kobject.h)

use crate::{bindings, super_block::Operations, FileSystem};
use core::{
    fmt::Write,
    ptr::{self, NonNull},
    slice,
};
use kernel::{container_of, error::to_result, page::PAGE_SIZE, prelude::*, str::Formatter};

/// A read-only file that holds one line.
pub struct Attribute<T: FileSystem> {
    /// The file's name.
    pub name: &'static CStr,
    /// Tells whether a new mount has the file.
    pub is_visible: fn(&T::Data) -> bool,
    /// Writes the line, without its end.
    pub show: fn(&T::Data, &mut dyn Write) -> Result,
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
    show: fn(&T::Data, &mut dyn Write) -> Result,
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
        let (show, data) = unsafe {
            let file = container_of!(attribute, Self, raw);
            ((*file).show, &*(*file).data)
        };
        // SAFETY: sysfs lends this call a page of zeroes.
        let mut out = Formatter::new(unsafe { slice::from_raw_parts_mut(page.cast(), PAGE_SIZE) });
        match show(data, &mut out).and_then(|()| Ok(out.write_char('\n')?)) {
            Ok(()) => out.bytes_written() as isize,
            Err(error) => error.to_errno() as isize,
        }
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
        for attribute in T::ATTRIBUTES.iter().filter(|a| (a.is_visible)(data)) {
            let mut raw: bindings::kobj_attribute = pin_init::zeroed();
            (raw.attr.name, raw.attr.mode) = (attribute.name.as_char_ptr(), 0o444);
            raw.__bindgen_anon_1.show = Some(File::<T>::show);
            // SAFETY: The attribute is valid for writes.
            unsafe { bindings::sysfs_attr_init(&mut raw.attr) };
            let show = attribute.show;
            files.push(File { raw, data, show }, GFP_KERNEL)?;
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
