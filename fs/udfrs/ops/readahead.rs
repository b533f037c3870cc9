// SPDX-License-Identifier: GPL-2.0

//! Reading ahead across the small files of a directory.
//!
//! Each would cost a request of its own, and a wait. When programs read files that follow one
//! another on the device, as in copying a tree, the next ones are fetched with the same request.

use super::{
    inode::{self, Origin},
    File, Inode, InodeRef,
};
use crate::{
    dir::Cursor,
    format::{address::FileBlock, error},
    inode::{Kind, Location},
};
use core::ops::Range;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};
use kernel_fs::block::plugged;

/// A longer file fills a request by itself.
const SMALL_FILE: u64 = 128 << 10;
/// The bytes between two files that still count as following one another.
const MOST_GAP: u64 = 1 << 20;
/// The most files, and bytes, that are fetched at once.
const MOST_FILES: u32 = 64;
const MOST_BYTES: u64 = 2 << 20;

/// How small files have been read lately. Readers that race only spoil the guess.
pub(super) struct Streak {
    /// Where the last one ended on the device.
    end: Atomic<u64>,
    /// How many to fetch next time. It doubles with each that comes in order.
    files: Atomic<u32>,
}

impl Streak {
    pub(super) fn new() -> Self {
        Self {
            end: Atomic::new(u64::MAX),
            files: Atomic::new(1),
        }
    }
}

fn follows(end: u64, next: &Range<u64>) -> bool {
    (end..=end.saturating_add(MOST_GAP)).contains(&next.start)
}

/// Where the data is on the device, if this is a small file in one piece that is not cached.
fn place(inode: &Inode) -> Option<Range<u64>> {
    let (volume, bytes) = (inode::mount(inode).volume(), inode.size());
    if !(1..=SMALL_FILE).contains(&bytes) || inode.has_cached_data() {
        return None;
    }
    let run = inode::with_node(inode, |node| {
        (node.kind() == Kind::Regular).then(|| node.map(volume, FileBlock(0)))
    });
    let (run, size) = (run?.ok()?, volume.medium.block_size);
    match run.location {
        Location::Written(start) if run.blocks >= size.blocks(bytes) => {
            Some(size.bytes(start.0)..size.bytes(start.0 + size.blocks(bytes)))
        }
        _ => None,
    }
}

/// Adds the files after `name` to `files`, as long as they follow `bytes`, and extends those.
fn gather<'a>(
    dir: &'a Inode,
    name: &[u8],
    bytes: &mut Range<u64>,
    files: &mut KVec<InodeRef<'a>>,
    count: u32,
) -> error::Result {
    let mount = inode::mount(dir);
    let (volume, naming) = (mount.volume(), mount.naming());
    // A guess is not worth the scan that builds an index.
    let found = inode::with_node(dir, |node| node.known_offset(volume, naming, name));
    let Some(offset) = found? else {
        return Ok(());
    };
    let mut cursor = Cursor::new(offset.into());
    let mut next = || inode::with_node(dir, |node| cursor.next(node, volume, naming));
    next()?;
    for _ in 1..count {
        let Some(target) = next()?.map(|entry| entry.target) else {
            break;
        };
        if target.is_directory || target.is_deleted {
            continue;
        }
        let file = inode::get(dir.super_block(), target.address, Origin::Live)?;
        match place(&file) {
            Some(own) if follows(bytes.end, &own) && own.end - bytes.start <= MOST_BYTES => {
                files.push(file, GFP_KERNEL).or(Err(error::NO_MEMORY))?;
                bytes.end = own.end;
            }
            None if file.size() <= SMALL_FILE => (),
            _ => break,
        }
    }
    Ok(())
}

/// Takes note that `file` is about to be read from its start, and may fetch it with the next ones.
#[inline(never)]
pub(super) fn read_ahead(file: &File) {
    let inode = file.inode();
    let wanted = inode.data().origin == Origin::Live && file.wants_read_ahead();
    let Some(mut bytes) = wanted.then(|| place(inode)).flatten() else {
        return;
    };
    let streak = &inode::mount(inode).streak;
    let count = if follows(streak.end.load(Relaxed), &bytes) {
        (2 * streak.files.load(Relaxed)).min(MOST_FILES)
    } else {
        1
    };
    if count > 1 {
        file.try_with_parent(|dir, dentry| {
            let mut files = KVec::new();
            // Damage is reported to whoever asks for that file.
            let _ = gather(dir, dentry.name(), &mut bytes, &mut files, count);
            plugged(|| {
                let start = |file: &Inode| file.read_ahead(file.size().min(SMALL_FILE) as u32);
                start(inode);
                files.iter().for_each(|file| start(file));
            });
        });
    }
    streak.end.store(bytes.end, Relaxed);
    streak.files.store(count, Relaxed);
}
