// SPDX-License-Identifier: GPL-2.0

//! Directories: reading their file identifier descriptors (FIDs), and changing single ones.
//!
//! A [`Cursor`] reads FIDs. A [`Directory`] adds an index that finds a name in constant time, and
//! the edits that the next commit has to order. What a name means for its file is for `namei`.
//!
//! # Invariants
//!
//! - An edit has two parts. Its plan may fail, and leaves the names as they were. Applying it takes
//!   what the plan has returned, and cannot fail.
//! - A FID that the disc has keeps its place until a commit has deleted it there, so the disc never
//!   shows a name twice.
//! - udfrs makes no FID with a name that crosses a block, as a power cut could tear it.

mod append;
mod copy;
mod cursor;
mod edit;
mod filler;
mod grow;
mod index;
mod slots;

use crate::{
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result, ResultExt},
        extent::LongAd,
        fid::Fid,
    },
    host::{Box, Map, Vec},
    inode::Inode,
    volume::Volume,
};
use core::ops::{Deref, DerefMut};
pub(crate) use cursor::Slot;
pub use cursor::{Cursor, Listed, Naming, Target};
use edit::Edit;
pub(crate) use edit::{Destination, Found, Newcomer, Planned};
use index::Index;

/// What a FID says of its file.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub(crate) characteristics: u8,
    pub(crate) icb: LongAd,
}

impl Link {
    /// What the parent FID of a directory in `parent` says.
    pub(crate) fn to_parent(parent: &Inode) -> Self {
        let kind = if parent.is_directory() {
            Fid::DIRECTORY
        } else {
            0
        };
        Self {
            characteristics: Fid::PARENT | kind,
            icb: parent.icb(parent.unique_id()),
        }
    }
}

/// The data of a new directory in `parent`, or of its stream directory.
pub(crate) fn first_content(volume: &Volume, parent: &Inode) -> Result<Vec<u8>> {
    let Link {
        characteristics,
        icb,
    } = Link::to_parent(parent);
    let mut content = Vec::filled(Fid::SHORTEST, 0)?;
    // A commit fills in the tag's location.
    Fid::encode(&mut content, characteristics, icb, &[], 0, volume.sealer())?;
    Ok(content)
}

#[derive(Default)]
struct Contents {
    index: Option<Index>,
    /// The FIDs that have changed since the last commit, by where they end.
    edits: Map<u32, Edit>,
    /// The blocks that have changed since then, and those that a write-once medium has been charged
    /// for.
    changed_blocks: u64,
    charged_blocks: u64,
    /// Whether any FID crosses a block, once that is known.
    has_crossing_fids: Option<bool>,
    /// Whether its blocks have moved since the last commit.
    has_moved: bool,
}

/// A directory or stream directory.
pub(crate) struct Directory {
    inode: Box<Inode>,
    contents: Box<Contents>,
}

impl Deref for Directory {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        &self.inode
    }
}

impl DerefMut for Directory {
    fn deref_mut(&mut self) -> &mut Inode {
        &mut self.inode
    }
}

impl Directory {
    /// Makes the directory of the inode that `make` returns. Nothing can fail after that.
    pub(crate) fn new(make: impl FnOnce() -> Result<Box<Inode>>) -> Result<Self> {
        let contents = Self::no_contents()?;
        Ok(Self {
            inode: make()?,
            contents,
        })
    }

    #[inline(never)]
    fn no_contents() -> Result<Box<Contents>> {
        Ok(Box::new(Contents::default())?)
    }

    /// Loads the directory at `address`, which need not have a name.
    pub(crate) fn load(volume: &Volume, address: BlockAddress) -> Result<Self> {
        Self::new(|| Inode::load(volume, address))
    }

    /// After a power cut, finds the torn blocks of a directory that has a mirror.
    ///
    /// The two copies may be of different ages, so a block has to come from one of them as a
    /// whole, and not only from the tear on.
    #[inline(never)]
    pub(crate) fn choose_replicas(&mut self, volume: &Volume) -> Result {
        if self.is_directory()
            && volume.may_be_torn()
            && volume.is_mirrored(self.location().partition)
        {
            let mut cursor = Cursor::new(0);
            while let Ok(Some(_)) = cursor.next_slot(self, volume).or_damage()? {}
        }
        Ok(())
    }

    /// The offset of the parent FID, and what it leads to.
    pub(crate) fn parent(&mut self, volume: &Volume) -> Result<(u32, BlockAddress)> {
        let mut cursor = Cursor::new(0);
        while let Some(slot) = cursor.next_slot(self, volume)? {
            if slot.fid.is(Fid::PARENT) {
                return Ok((slot.offset, slot.fid.icb.address()));
            }
        }
        Err(Error::corrupt("directory without a parent entry").at(self.address()))
    }

    /// Reads all that a change needs, so that it can be made without I/O.
    pub(crate) fn prepare(&mut self, volume: &Volume, naming: Naming<'_>) -> Result {
        self.check_mutable()?;
        self.sound_extents(volume)?;
        self.best_index(volume, naming)?.damage.map_or(Ok(()), Err)
    }

    /// How many names it has.
    pub(crate) fn count(&mut self, volume: &Volume, naming: Naming<'_>) -> Result<u32> {
        Ok(self.index(volume, naming)?.live)
    }

    pub(crate) fn check_empty(&mut self, volume: &Volume, naming: Naming<'_>) -> Result {
        let index = self.best_index(volume, naming)?;
        if index.live != 0 {
            return Err(Error::new(
                ErrorKind::NotEmpty,
                "the directory is not empty",
            ));
        }
        index.damage.map_or(Ok(()), Err)
    }

    pub(crate) fn has_index(&self) -> bool {
        self.contents.index.is_some()
    }

    /// About how many bytes the index takes.
    pub(crate) fn index_bytes(&self) -> u64 {
        self.contents.index.as_ref().map_or(0, Index::bytes)
    }

    /// Forgets the index and any edits. The directory is either clean or deleted.
    pub(crate) fn drop_contents(&mut self) {
        self.contents.index = None;
        self.contents.edits = Map::new();
    }
}
