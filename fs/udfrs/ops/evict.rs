// SPDX-License-Identifier: GPL-2.0

//! Letting go of an inode: giving back its reservations, and freeing it if it has no name.
//!
//! Reclaim evicts inodes, and must wait for none of our locks: their holder may be waiting for a
//! device that needs the memory, as a loop device over FUSE does. So whatever takes a wait is
//! left for another task.

use super::{inode::InodeData, SuperBlock, Udfrs};
use crate::{
    engine::{commit, node},
    host::{lock_class, Mutex},
};
use kernel::{
    new_spinlock,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Full},
        SpinLock,
    },
};
use kernel_fs::{inode::Evicted, sched};

/// The evictions that have been put off.
#[pin_data]
pub(super) struct Deferred {
    /// They are linked through [`InodeData::next_deferred`], since reclaim cannot allocate.
    #[pin]
    first: SpinLock<Option<Pin<KBox<InodeData>>>>,
    /// How many have not been finished.
    count: Atomic<usize>,
    finishing: Mutex<()>,
}

impl Deferred {
    pub(super) fn new() -> Result<impl PinInit<Self>> {
        let finishing = Mutex::new((), c"udfrs_evictions", lock_class!()).or(Err(ENOMEM))?;
        Ok(pin_init!(Self {
            first <- new_spinlock!(None),
            count: Atomic::new(0),
            finishing,
        }))
    }

    fn push(&self, mut data: Pin<KBox<InodeData>>) {
        self.count.fetch_add(1, Full);
        let mut first = self.first.lock();
        data.next_deferred = first.take();
        *first = Some(data);
    }

    fn pop(&self) -> Option<Pin<KBox<InodeData>>> {
        let mut first = self.first.lock();
        let mut data = first.take()?;
        *first = data.next_deferred.take();
        Some(data)
    }
}

fn release(sb: &SuperBlock, data: &InodeData) {
    node::release(sb, data);
    sb.data().reclaimable.forget(&data.shared, &mut data.lock());
}

pub(super) fn evict(inode: Evicted<'_, Udfrs>) {
    let Evicted { sb, nlink, data } = inode;
    // Whoever has deleted a file expects its space back.
    if nlink == 0 && !sched::is_reclaiming() {
        return release(sb, &data);
    }
    if let Some(mut state) = data.shared.try_lock() {
        if !state.node.needs_release() {
            return sb.data().reclaimable.forget(&data.shared, &mut state);
        }
    }
    sb.data().evictions.push(data);
    commit::schedule(sb, false);
}

/// Finishes the evictions that have been put off.
///
/// That has to precede a new inode for one of those files, whose reservations it would give away.
pub(super) fn finish_deferred(sb: &SuperBlock) {
    let deferred = &sb.data().evictions;
    if deferred.count.load(Acquire) == 0 {
        return;
    }
    let _alone = deferred.finishing.lock();
    while let Some(data) = deferred.pop() {
        release(sb, &data);
        deferred.count.fetch_sub(1, Full);
    }
}
