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
use kernel::{
    container_of, error::to_result, new_mutex, page::PAGE_SIZE, prelude::*, str::Formatter,
    sync::Mutex,
};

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
struct Directory(NonNull<bindings::kobject>);

impl Directory {
    /// Makes a directory in `parent`, or else in `/sys/fs`.
    fn new(name: &CStr, parent: Option<&Self>) -> Result<Self> {
        // SAFETY: `fs_kobj` is set once, at boot. Either parent is live, and the name is copied.
        let raw = unsafe {
            let parent = parent.map_or(bindings::fs_kobj, |parent| parent.0.as_ptr());
            bindings::kobject_create_and_add(name.as_char_ptr(), parent)
        };
        // INVARIANT: A non-null result carries a reference.
        NonNull::new(raw).map(Self).ok_or(ENOMEM)
    }

    fn name(&self) -> &CStr {
        // SAFETY: We own a reference, and the name of an object that is never renamed is constant.
        unsafe { CStr::from_char_ptr((*self.0.as_ptr()).name) }
    }
}

impl Drop for Directory {
    /// Takes it out of sysfs, and waits for the readers of its files.
    fn drop(&mut self) {
        // SAFETY: We own a reference.
        unsafe {
            bindings::kobject_del(self.0.as_ptr());
            bindings::kobject_put(self.0.as_ptr());
        }
    }
}

/// The directory of a type of file system, which owns those of its mounts.
#[pin_data]
pub(crate) struct Root {
    /// Each directory, with the address of the state of its mount.
    #[pin]
    mounts: Mutex<KVec<(usize, Directory)>>,
    directory: Directory,
}

impl Root {
    /// Makes the directory `name` in `/sys/fs`.
    pub(crate) fn new(name: &'static CStr) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            mounts <- new_mutex!(KVec::new()),
            directory: Directory::new(name, None)?,
        })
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

/// The files of one mount.
///
/// # Invariants
///
/// `root` outlives this value.
pub(crate) struct Attributes<T: FileSystem> {
    root: *const Root,
    owner: usize,
    files: KVec<File<T>>,
}

impl<T: Operations> Attributes<T> {
    /// Shows the attributes of `T` in a new directory in `root`.
    ///
    /// # Safety
    ///
    /// `root` and `data` must stay in place until the result is dropped.
    pub(crate) unsafe fn new(name: &CStr, root: &Root, data: &T::Data) -> Result<Self> {
        let mut files = KVec::new();
        for attribute in T::ATTRIBUTES.iter().filter(|a| (a.is_visible)(data)) {
            let mut raw: bindings::kobj_attribute = pin_init::zeroed();
            (raw.attr.name, raw.attr.mode) = (attribute.name.as_char_ptr(), 0o444);
            // SAFETY: The attribute is valid for writes.
            unsafe { bindings::kobj_attribute_init(&mut raw, Some(File::<T>::show)) };
            let show = attribute.show;
            files.push(File { raw, data, show }, GFP_KERNEL)?;
        }
        let mut mounts = root.mounts.lock();
        // Only a mount whose device has gone, and has come back, can still have the name.
        mounts.retain(|(_, directory)| directory.name() != name);
        let directory = Directory::new(name, Some(&root.directory))?;
        for file in &files {
            // SAFETY: The directory is live. The files do not move again, and outlive it.
            to_result(unsafe {
                bindings::sysfs_create_file_ns(directory.0.as_ptr(), &file.raw.attr, ptr::null())
            })?;
        }
        let owner = ptr::from_ref(data).addr();
        mounts.push((owner, directory), GFP_KERNEL)?;
        // INVARIANT: The caller promises it.
        Ok(Self { root, owner, files })
    }
}

impl<T: FileSystem> Attributes<T> {
    /// Removes the directory now, if a later mount has not taken its name.
    pub(crate) fn remove(&self) {
        // SAFETY: By the invariant.
        let root = unsafe { &*self.root };
        root.mounts.lock().retain(|(owner, _)| *owner != self.owner);
    }
}

impl<T: FileSystem> Drop for Attributes<T> {
    fn drop(&mut self) {
        // sysfs points at the files.
        self.remove();
        self.files.clear();
    }
}
