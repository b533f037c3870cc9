// SPDX-License-Identifier: GPL-2.0

//! What the core needs from its host: collections whose growth can fail, locks, and a CRC.
//!
//! The kernel's `host` module has the same interface. Here a test can also ask for a failure,
//! through [`fail_allocation`].

extern crate std;

mod lock;

use core::{
    cell::Cell,
    ops::{Deref, DerefMut},
};
pub(crate) use lock::{lock_class, Waker};
pub use lock::{set_scheduler, Guard, Lock, MediumLock, Mutex, Scheduler, Shared, Unfilled};
use std::collections::BTreeMap;

/// The bytes that a store through a mapping dirties at least.
pub const PAGE_SIZE: u64 = 4096;

/// Returns at once in a test, where only one allocation fails at a time. A program that has really
/// run out of memory gains nothing by waiting.
pub fn wait_for_memory() {
    assert!(IS_TESTED.get(), "out of memory");
}

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

std::thread_local! {
    static UNTIL_FAILURE: Cell<Option<usize>> = const { Cell::new(None) };
    static IS_TESTED: Cell<bool> = const { Cell::new(false) };
}

/// Makes one allocation of this thread fail, once `after` others have succeeded.
///
/// Returns the previous setting, which is `None` if that failure has happened.
pub fn fail_allocation(after: Option<usize>) -> Option<usize> {
    IS_TESTED.set(true);
    UNTIL_FAILURE.replace(after)
}

fn allocate() -> Result<(), OutOfMemory> {
    let left = UNTIL_FAILURE.get();
    UNTIL_FAILURE.set(left.and_then(|left| left.checked_sub(1)));
    match left {
        Some(0) => Err(OutOfMemory),
        _ => Ok(()),
    }
}

/// The CRC-CCITT of `bytes`: polynomial 0x1021, starting from 0.
pub fn crc16(bytes: &[u8]) -> u16 {
    static CCITT: crc::Crc<u16, crc::Table<16>> =
        crc::Crc::<u16, crc::Table<16>>::new(&crc::CRC_16_XMODEM);
    CCITT.checksum(bytes)
}

/// A value on the heap. The kernel's stack is small, and every move through a `Result` copies.
pub struct Box<T>(std::boxed::Box<T>);

impl<T> Box<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self, OutOfMemory> {
        allocate()?;
        Ok(Self(std::boxed::Box::new(value)))
    }

    /// The same. In the kernel, the caller's cgroup pays for it.
    pub fn charged(value: T) -> Result<Self, OutOfMemory> {
        Self::new(value)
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

/// A growable array.
#[derive(Debug)]
pub struct Vec<T>(std::vec::Vec<T>);

impl<T> Vec<T> {
    /// Makes an empty array, without allocating.
    pub const fn new() -> Self {
        Self(std::vec::Vec::new())
    }

    /// Makes sure that adding `more` items cannot fail.
    pub fn reserve(&mut self, more: usize) -> Result<(), OutOfMemory> {
        if self.0.capacity() - self.0.len() < more {
            allocate()?;
            self.0.try_reserve(more).map_err(|_| OutOfMemory)?;
        }
        Ok(())
    }

    /// Adds an item at the end.
    pub fn push(&mut self, item: T) -> Result<(), OutOfMemory> {
        self.reserve(1)?;
        self.0.push(item);
        Ok(())
    }

    /// Takes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Drops the items from `length` on.
    pub fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }
}

impl<T: Copy> Vec<T> {
    /// Adds copies of `items` at the end.
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<(), OutOfMemory> {
        self.reserve(items.len())?;
        self.0.extend_from_slice(items);
        Ok(())
    }

    /// Changes the length, filling any new room with `value`.
    pub fn resize(&mut self, length: usize, value: T) -> Result<(), OutOfMemory> {
        self.reserve(length.saturating_sub(self.0.len()))?;
        self.0.resize(length, value);
        Ok(())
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
    tree: BTreeMap<K, V>,
    /// Stands for the tree nodes that the kernel's map allocates in advance.
    reserved: usize,
}

impl<K: Ord + Copy, V> Map<K, V> {
    /// Makes an empty map, without allocating.
    pub fn new() -> Self {
        Self {
            tree: BTreeMap::new(),
            reserved: 0,
        }
    }

    /// Makes sure that the next `count` insertions cannot fail.
    pub fn reserve(&mut self, count: usize) -> Result<(), OutOfMemory> {
        while self.reserved < count {
            allocate()?;
            self.reserved += 1;
        }
        Ok(())
    }

    /// Adds an entry, or replaces the one with that key. Either uses up one reservation.
    pub fn insert(&mut self, key: K, value: V) -> Result<(), OutOfMemory> {
        self.reserve(1)?;
        self.reserved -= 1;
        self.tree.insert(key, value);
        Ok(())
    }

    /// Drops an entry, and tells whether there was one.
    pub fn delete(&mut self, key: &K) -> bool {
        self.remove(key).is_some()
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
        self.tree.range(key..).next().map(|(key, _)| *key)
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
