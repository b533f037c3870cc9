// SPDX-License-Identifier: GPL-2.0

//! The index of a directory, which finds a name in constant time.

use super::{
    cursor::{checked_size, Cursor, Naming, Slot, Target},
    slots::FreeSlots,
    Directory,
};
use crate::{
    format::{
        error::{Error, ErrorKind, Result, ResultExt},
        fid::Fid,
    },
    host::Vec,
    inode::Inode,
    volume::Volume,
};

/// The most FIDs that are indexed under one hash. Only copies of one name come near it.
const MOST_ALIKE: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Bucket {
    hash: u32,
    offset: u32,
}

const EMPTY: Bucket = Bucket {
    hash: 0,
    offset: u32::MAX,
};

/// A hash table from names to the offsets of their FIDs, with linear probing.
pub(super) struct NameTable {
    /// None, or a power of two that is at least twice `used`.
    buckets: Vec<Bucket>,
    used: usize,
    /// Keeps a disc from choosing names that collide.
    seed: u64,
}

impl NameTable {
    pub(super) fn hash(&self, name: &[u8]) -> u32 {
        let mix = |state: u64, word: u64| {
            let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
            (product >> 64) as u64 ^ product as u64
        };
        let words = name
            .chunks(8)
            .map(|c| c.iter().fold(0, |w, &b| (w << 8) | u64::from(b)));
        mix(words.fold(self.seed, mix), name.len() as u64) as u32
    }

    /// The buckets that a search for `hash` goes through, up to the first empty one.
    fn probe(&self, hash: u32) -> impl Iterator<Item = (usize, Bucket)> + '_ {
        let mask = self.buckets.len().wrapping_sub(1);
        (0..self.buckets.len())
            .map(move |step| (hash as usize).wrapping_add(step) & mask)
            .map(|at| (at, self.buckets[at]))
            .take_while(|(_, bucket)| *bucket != EMPTY)
    }

    /// The offsets of the FIDs whose names have this `hash`.
    pub(super) fn find(&self, hash: u32) -> [Option<u32>; MOST_ALIKE] {
        let mut alike = self.probe(hash).filter(|(_, bucket)| bucket.hash == hash);
        [(); MOST_ALIKE].map(|()| alike.next().map(|(_, bucket)| bucket.offset))
    }

    /// Makes sure that the next insertion cannot fail.
    pub(super) fn reserve(&mut self) -> Result {
        if 2 * (self.used + 1) > self.buckets.len() {
            let larger = Vec::filled((2 * self.buckets.len()).max(8), EMPTY)?;
            let old = core::mem::replace(&mut self.buckets, larger);
            for bucket in old.iter().filter(|bucket| **bucket != EMPTY) {
                self.place(*bucket);
            }
        }
        Ok(())
    }

    pub(super) fn insert(&mut self, hash: u32, offset: u32) -> Result {
        self.reserve()?;
        if self.find(hash)[MOST_ALIKE - 1].is_none() {
            self.place(Bucket { hash, offset });
            self.used += 1;
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, hash: u32, offset: u32) {
        let wanted = Bucket { hash, offset };
        let Some((mut at, _)) = self.probe(hash).find(|(_, bucket)| *bucket == wanted) else {
            return;
        };
        self.buckets[at] = EMPTY;
        self.used -= 1;
        // A search stops at the gap, so the buckets after it are placed anew.
        loop {
            at = (at + 1) & (self.buckets.len() - 1);
            match core::mem::replace(&mut self.buckets[at], EMPTY) {
                EMPTY => return,
                bucket => self.place(bucket),
            }
        }
    }

    fn place(&mut self, bucket: Bucket) {
        let at = (bucket.hash as usize).wrapping_add(self.probe(bucket.hash).count());
        let mask = self.buckets.len() - 1;
        self.buckets[at & mask] = bucket;
    }
}

/// What one scan of a directory finds out.
pub(super) struct Index {
    pub(super) names: NameTable,
    pub(super) free: FreeSlots,
    /// The FIDs that keep the directory from being empty.
    pub(super) live: u32,
    /// Why some FIDs may be missing.
    pub(super) damage: Option<Error>,
}

impl Index {
    /// About how much memory it takes.
    pub(super) fn bytes(&self) -> u64 {
        size_of_val(&*self.names.buckets) as u64 + self.free.bytes()
    }

    fn build(directory: &mut Inode, volume: &Volume, naming: Naming<'_>) -> Result<Self> {
        let now = volume.medium.device.now();
        let mut names = NameTable {
            buckets: Vec::new(),
            used: 0,
            seed: (now.seconds as u64).rotate_left(32) ^ u64::from(now.nanoseconds),
        };
        let (mut free, mut live) = (FreeSlots::default(), 0);
        let mut cursor = Cursor::new(0);
        checked_size(directory, volume)?;
        loop {
            let slot = match cursor.next_slot(directory, volume).or_damage()? {
                Ok(Some(slot)) => slot,
                Ok(None) => break,
                Err(_) => continue,
            };
            let deleted = slot.fid.is(Fid::DELETED);
            let hash = slot.with_name(naming.charset, |name| names.hash(name));
            if let Some(hash) = hash.filter(|_| !deleted) {
                names.insert(hash, slot.offset)?;
            }
            if slot.fid.is(Fid::PARENT) {
                continue;
            }
            if deleted {
                let bytes = slot.offset..slot.offset + slot.bytes.len() as u32;
                free.add(bytes, volume.medium.block_size, 0)?;
            } else {
                live += 1;
            }
        }
        let damage = cursor.check_complete().err();
        Ok(Self {
            names,
            free,
            live,
            damage,
        })
    }
}

impl Directory {
    /// The index, which is built on first use.
    pub(super) fn index(&mut self, volume: &Volume, naming: Naming<'_>) -> Result<&mut Index> {
        let index = match self.contents.index.take() {
            Some(index) => index,
            None => Index::build(self, volume, naming)?,
        };
        Ok(self.contents.index.insert(index))
    }

    fn index_lacks_a_block(&self) -> bool {
        let damage = self.contents.index.as_ref().and_then(|index| index.damage);
        damage.is_some_and(|damage| damage.kind == ErrorKind::Io)
    }

    /// The index, built anew if a read failed last time, since that may have passed.
    pub(super) fn best_index(&mut self, volume: &Volume, naming: Naming<'_>) -> Result<&mut Index> {
        if self.index_lacks_a_block() {
            self.contents.index = None;
        }
        self.index(volume, naming)
    }

    /// Finds the offset of the FID called `name`, and what it leads to.
    ///
    /// In a damaged directory, a name that is not found gives the damage as an error.
    pub(crate) fn lookup(
        &mut self,
        volume: &Volume,
        naming: Naming<'_>,
        name: &[u8],
    ) -> Result<Option<(u32, Target)>> {
        if self.index_lacks_a_block() {
            if let Ok(found) = self.look_in_index(volume, naming, name).or_damage()? {
                return Ok(found);
            }
            self.contents.index = None;
        }
        self.look_in_index(volume, naming, name)
    }

    fn look_in_index(
        &mut self,
        volume: &Volume,
        naming: Naming<'_>,
        name: &[u8],
    ) -> Result<Option<(u32, Target)>> {
        let index = self.index(volume, naming)?;
        let (candidates, damage) = (index.names.find(index.names.hash(name)), index.damage);
        let mut cursor = Cursor::new(0);
        let called = |slot: &Slot<'_>| naming.shows(slot) && slot.is_named(naming.charset, name);
        // Of FIDs with one name, the first live one counts.
        let mut best: Option<(u32, Target)> = None;
        for offset in candidates.into_iter().flatten() {
            let slot = cursor.slot_at(self, volume, offset)?;
            if !slot.fid.is(Fid::DELETED)
                && best.is_none_or(|best| offset < best.0)
                && called(&slot)
            {
                best = Some((offset, slot.fid.into()));
            }
        }
        // Deleted FIDs come and go with the room that they take, so they are not indexed.
        while best.is_none() && naming.undelete {
            match cursor.next_slot(self, volume)? {
                Some(slot) => best = called(&slot).then(|| (slot.offset, slot.fid.into())),
                None => break,
            }
        }
        match (best, damage) {
            (None, Some(damage)) => Err(damage),
            _ => Ok(best),
        }
    }
}
