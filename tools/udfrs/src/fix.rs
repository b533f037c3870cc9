// SPDX-License-Identifier: GPL-2.0

//! What the checker proposes to do about a finding.

use udfrs_core::format::address::{BlockAddress, Sector};

/// One repair.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fix {
    /// Write these bytes, which come from a redundant copy, from each sector on.
    Restore(Vec<(Sector, Vec<u8>)>),
    /// Look for the root directory, and write a file set descriptor that leads to it.
    FileSet,
    /// Make an empty root directory.
    Root,
    /// Record the free space of this partition anew.
    Space(u16),
    /// Make the metadata file (0) or its mirror (1) of this partition anew from the other.
    MetadataFile(u16, usize),
    /// Change the entry at this address.
    Entry(BlockAddress, Change),
    /// Write the directory at this address anew.
    Directory(BlockAddress, Edit),
    /// Give the file at this address a name in `lost+found`, after the one it may have had.
    Reconnect(BlockAddress, Option<Vec<u8>>),
    /// Set the link count of the entry at this address.
    LinkCount(BlockAddress, u16),
    /// Write a closed integrity descriptor with the true figures.
    Integrity,
}

/// A change to a file entry. Each also renews its tag and the totals in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Only that.
    Reseal,
    /// Make the extents fit the size, with holes in the place of those that are lost.
    Extents,
    /// Copy the extent with this index to blocks of its own.
    Unshare(usize),
    /// Give it a unique ID that is not in use.
    UniqueId,
    /// Forget its stream directory.
    DropStreams,
    /// Forget its attribute file.
    DropAttributeFile,
    /// Keep only the extended attributes that are intact.
    Attributes,
    /// Make it a regular file.
    MakeRegular,
    /// Make it a directory.
    MakeDirectory,
}

/// A change to a directory. Each also drops damaged entries and renews the tags of the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edit {
    /// Only that.
    Rewrite,
    /// Point the parent entry at this address.
    Parent(BlockAddress),
    /// Remove the entry at this offset.
    Remove(usize),
    /// Give the entry at this offset a name that is valid and unique.
    Rename(usize),
    /// Flip the directory bit of the entry at this offset.
    Retype(usize),
}

impl Fix {
    /// What the fix does, in words that follow "will".
    pub fn describe(&self) -> &'static str {
        match self {
            Self::Restore(_) | Self::MetadataFile(..) => "restore it from what is intact",
            Self::FileSet => "look for the root directory, and write a new descriptor",
            Self::Root => "make a new root directory",
            Self::Space(_) => "record the free space anew",
            Self::Entry(_, Change::Reseal) => "rewrite the entry",
            Self::Entry(_, Change::Extents) => {
                "rewrite the extents, with holes for any that are lost"
            }
            Self::Entry(_, Change::Unshare(_)) => "give it a copy of the blocks",
            Self::Entry(_, Change::UniqueId) => "give it a new unique ID",
            Self::Entry(_, Change::DropStreams) => "detach its streams",
            Self::Entry(_, Change::DropAttributeFile) => "detach the attribute file",
            Self::Entry(_, Change::Attributes) => "keep the attributes that are whole",
            Self::Entry(_, Change::MakeRegular) => "make it a regular file",
            Self::Entry(_, Change::MakeDirectory) => "make it a directory",
            Self::Directory(_, Edit::Rewrite) => "rewrite the directory",
            Self::Directory(_, Edit::Parent(_)) => "rewrite the parent entry",
            Self::Directory(_, Edit::Remove(_)) => "remove the name",
            Self::Directory(_, Edit::Rename(_)) => "rename it, adding ~ and a number",
            Self::Directory(_, Edit::Retype(_)) => "correct the bit",
            Self::Reconnect(..) => "put it in /lost+found",
            Self::LinkCount(..) => "correct the count",
            Self::Integrity => "rewrite the integrity descriptor",
        }
    }
}
