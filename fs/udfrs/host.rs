// SPDX-License-Identifier: GPL-2.0

//! What the portable core needs from the kernel: collections whose growth can fail, locks, and a
//! CRC.
//!
//! Everything is allocated with `GFP_KERNEL`. Each of our locks has a guard that keeps reclaim out
//! of the file system while it is held.

use core::{
    mem::MaybeUninit,
    ops::{Deref, DerefMut},
};
use kernel::{
    alloc::{
        flags::{GFP_KERNEL_ACCOUNT, GFP_NOWAIT, __GFP_NOWARN},
        AllocError, Flags,
    },
    new_mutex,
    prelude::{CStr, InPlaceInit, KBox, KVVec, KVec, Pin, GFP_KERNEL},
    rbtree::{RBTree, RBTreeNode, RBTreeNodeReservation},
    sync::{self, Arc, LockClassKey, UniqueArc},
    time::{delay::fsleep, Delta},
};
use kernel_fs::{
    sched::NoFs,
    sync::{NestedGuard, NestedMutex},
    vec,
};

pub(crate) use kernel::static_lock_class as lock_class;

/// The bytes that a store through a mapping dirties at least.
pub const PAGE_SIZE: u64 = kernel::page::PAGE_SIZE as u64;

/// Gives reclaim time, after an allocation has failed.
pub fn wait_for_memory() {
    fsleep(Delta::from_millis(20));
}

/// Sizes come from the disc, so a failure is the caller's to report.
fn flags() -> Flags {
    GFP_KERNEL | __GFP_NOWARN
}

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

impl From<AllocError> for OutOfMemory {
    fn from(_: AllocError) -> Self {
        Self
    }
}

/// The CRC-CCITT of `bytes`: polynomial 0x1021, starting from 0.
pub fn crc16(bytes: &[u8]) -> u16 {
    kernel_fs::crc::crc_itu_t(0, bytes)
}

/// A value on the heap. The kernel's stack is small, and every move through a `Result` copies.
pub struct Box<T>(KBox<T>);

impl<T> Box<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self, OutOfMemory> {
        Ok(Self(KBox::new(value, flags())?))
    }

    /// The same, at the cost of the caller's cgroup if that has room. Under our locks it could not
    /// reclaim inodes, and would kill a program instead.
    pub fn charged(value: T) -> Result<Self, OutOfMemory> {
        let charged = GFP_NOWAIT | (GFP_KERNEL_ACCOUNT & !GFP_KERNEL);
        let room = KBox::new_uninit(charged).or_else(|_| KBox::new_uninit(flags()))?;
        Ok(Self(KBox::write(room, value)))
    }
}

impl<T> Deref for Box<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Box<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// A value that threads share, for as long as a look-up takes.
pub struct Lock<T>(Pin<KBox<sync::Mutex<T>>>);

impl<T: Unpin> Lock<T> {
    /// Puts `value` behind a lock.
    pub fn new(value: T) -> Result<Self, OutOfMemory> {
        KBox::pin_init(new_mutex!(value), flags())
            .map(Self)
            .or(Err(OutOfMemory))
    }

    /// Runs `work`, which does no I/O, on the value.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let _no_fs = NoFs::enter();
        work(&mut self.0.lock())
    }
}

/// The state of a medium, which stays locked during I/O. Only a [`Lock`] is taken under it.
pub struct MediumLock<T>(Lock<T>);

impl<T: Unpin> MediumLock<T> {
    /// Puts `value` behind a lock.
    pub fn new(value: T) -> Result<Self, OutOfMemory> {
        // Each use of the macro makes a lock class.
        KBox::pin_init(new_mutex!(value), flags())
            .map(|mutex| Self(Lock(mutex)))
            .or(Err(OutOfMemory))
    }

    /// Runs `work` on the value.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        self.0.with(work)
    }
}

/// A lock that may be held for long.
pub struct Mutex<T>(Pin<KBox<NestedMutex<T>>>);

impl<T> Mutex<T> {
    /// Puts `value` behind a lock, which lockdep knows by its `name` and `class`.
    pub fn new(
        value: T,
        name: &'static CStr,
        class: Pin<&'static LockClassKey>,
    ) -> Result<Self, OutOfMemory> {
        KBox::pin_init(NestedMutex::new(value, name, class), flags())
            .map(Self)
            .or(Err(OutOfMemory))
    }

    /// Locks it.
    pub fn lock(&self) -> Guard<'_, T> {
        Guard {
            _no_fs: NoFs::enter(),
            guard: self.0.lock(0),
        }
    }
}

/// Holds a lock that writeback needs, so the holder's allocations must not reclaim through it.
pub struct Guard<'a, T> {
    guard: NestedGuard<'a, T>,
    _no_fs: NoFs,
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}

/// A counted reference to a value behind a lock. One task may hold several of these locks.
pub struct Shared<T>(Arc<NestedMutex<T>>);

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Shared<T> {
    /// A number that no other has, as long as this one exists.
    pub fn key(&self) -> usize {
        core::ptr::from_ref(&*self.0).addr()
    }

    /// Locks it. `depth` counts the others that the task holds.
    pub fn lock(&self, depth: u32) -> Guard<'_, T> {
        Guard {
            _no_fs: NoFs::enter(),
            guard: self.0.lock(depth),
        }
    }

    /// Locks it, unless that would mean waiting.
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        Some(Guard {
            _no_fs: NoFs::enter(),
            guard: self.0.try_lock()?,
        })
    }
}

/// The memory for a [`Shared`].
pub struct Unfilled<T>(UniqueArc<MaybeUninit<NestedMutex<T>>>);

impl<T> Unfilled<T> {
    /// Allocates it, at the cost of the caller's cgroup.
    pub fn new() -> Result<Self, OutOfMemory> {
        Ok(Self(UniqueArc::new_uninit(flags() | GFP_KERNEL_ACCOUNT)?))
    }

    /// Moves `value` there.
    pub fn fill(self, value: T) -> Shared<T> {
        let mutex = NestedMutex::new(value, c"udfrs_node", lock_class!());
        let Ok(mutex) = self.0.pin_init_with(mutex);
        Shared(mutex.into())
    }
}

/// A growable array.
#[derive(Debug)]
pub struct Vec<T>(KVVec<T>);

impl<T> Vec<T> {
    /// Makes an empty array, without allocating.
    pub const fn new() -> Self {
        Self(KVVec::new())
    }

    /// Makes sure that adding `more` items cannot fail.
    pub fn reserve(&mut self, more: usize) -> Result<(), OutOfMemory> {
        Ok(self.0.reserve(more, flags())?)
    }

    /// Adds an item at the end.
    pub fn push(&mut self, item: T) -> Result<(), OutOfMemory> {
        Ok(self.0.push(item, flags())?)
    }

    /// Takes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Drops the items from `length` on.
    pub fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }

    /// Sorts the items. This hides the slice's method, which takes too much stack.
    pub fn sort_unstable_by_key<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        kernel_fs::sort::sort_by_key(&mut self.0, key);
    }
}

impl<T: Copy> Vec<T> {
    /// Adds copies of `items` at the end.
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<(), OutOfMemory> {
        Ok(vec::extend_from_slice(&mut self.0, items, flags())?)
    }

    /// Changes the length, filling any new room with `value`.
    pub fn resize(&mut self, length: usize, value: T) -> Result<(), OutOfMemory> {
        self.truncate(length);
        let more = length - self.len();
        Ok(vec::extend_with(&mut self.0, more, value, flags())?)
    }

    /// Makes an array of `length` copies of `value`.
    pub fn filled(length: usize, value: T) -> Result<Self, OutOfMemory> {
        let mut array = Self::new();
        array.resize(length, value)?;
        Ok(array)
    }

    /// Makes an array that holds a copy of `items`.
    pub fn copy_of(items: &[T]) -> Result<Self, OutOfMemory> {
        let mut array = Self::new();
        array.extend_from_slice(items)?;
        Ok(array)
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// An ordered map.
pub struct Map<K, V> {
    tree: RBTree<K, V>,
    reserved: KVec<RBTreeNodeReservation<K, V>>,
}

impl<K: Ord + Copy, V> Map<K, V> {
    /// Makes an empty map, without allocating.
    pub fn new() -> Self {
        Self {
            tree: RBTree::new(),
            reserved: KVec::new(),
        }
    }

    fn new_node() -> Result<RBTreeNodeReservation<K, V>, OutOfMemory> {
        RBTreeNodeReservation::new(flags()).map_err(|_| OutOfMemory)
    }

    /// Makes sure that the next `count` insertions cannot fail.
    pub fn reserve(&mut self, count: usize) -> Result<(), OutOfMemory> {
        let more = count.saturating_sub(self.reserved.len());
        self.reserved.reserve(more, flags())?;
        for _ in 0..more {
            self.reserved.push(Self::new_node()?, flags())?;
        }
        Ok(())
    }

    /// Adds an entry, or replaces the one with that key. Either uses up one reservation.
    pub fn insert(&mut self, key: K, value: V) -> Result<(), OutOfMemory> {
        let node = self.reserved.pop().map_or_else(Self::new_node, Ok)?;
        self.tree.insert(node.into_node(key, value));
        Ok(())
    }

    /// Drops an entry, and tells whether there was one. Its memory may serve the next insertion.
    pub fn delete(&mut self, key: &K) -> bool {
        let node = self.tree.remove_node(key);
        let kept =
            |node: RBTreeNode<K, V>| self.reserved.push_within_capacity(node.into_reservation());
        node.map(kept).is_some()
    }

    /// Takes an entry out.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.tree.remove(key)
    }

    /// Finds the value of `key`.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.tree.get(key)
    }

    /// Finds the value of `key`, to change it.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.tree.get_mut(key)
    }

    /// Finds the least key that is not less than `key`.
    pub fn ceiling(&self, key: &K) -> Option<K> {
        Some(*self.tree.cursor_lower_bound(key)?.current().0)
    }

    /// Goes through the entries in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.tree.iter()
    }

    /// Tells whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.tree.is_empty()
    }
}

impl<K: Ord + Copy, V> Default for Map<K, V> {
    fn default() -> Self {
        Self::new()
    }
}
