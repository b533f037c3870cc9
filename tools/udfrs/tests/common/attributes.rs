// SPDX-License-Identifier: GPL-2.0

//! Files of the host with xattrs, ACLs and holes.

use super::{noise, run};
use rustix::fs::{getxattr, listxattr};
use std::{
    collections::BTreeMap,
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    process::Command,
};
use tempfile::TempDir;

/// An empty tree, and the paths for an image and for a copy of the tree. Unlike many a /tmp, the
/// file system that holds the build has xattrs and ACLs.
pub fn workplace() -> (TempDir, [PathBuf; 3]) {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let paths = ["tree", "image", "out"].map(|name| directory.path().join(name));
    fs::create_dir(&paths[0]).unwrap();
    (directory, paths)
}

pub fn setfacl(options: &str, path: &Path) {
    run(Command::new("setfacl").args(options.split(' ')).arg(path));
}

pub fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

pub fn xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut list = [0; 8192];
    let length = listxattr(path, &mut list).unwrap();
    let read = |name: &[u8]| {
        let mut value = [0; 8192];
        let length = getxattr(path, name, &mut value).unwrap();
        (name.to_vec(), value[..length].to_vec())
    };
    let names = list[..length].split(|&byte| byte == 0);
    names.filter(|name| !name.is_empty()).map(read).collect()
}

/// Makes a file of `length` bytes that has data only at `offsets`.
pub fn sparse(path: &Path, length: u64, offsets: impl Iterator<Item = u64>) {
    let file = File::create(path).unwrap();
    file.set_len(length).unwrap();
    for offset in offsets {
        file.write_all_at(&noise(offset, 100), offset).unwrap();
    }
}
