// SPDX-License-Identifier: GPL-2.0

//! Limits on everything whose size the disc controls. Each lies far above what real discs hold.

use super::Volume;
use crate::format::error::{Error, ErrorKind, Result};

macro_rules! limits {
    ($($name:ident: $type:ty = $most:literal $what:literal;)*) => {
        $(
            #[doc = concat!("The most ", $what, ".")]
            pub const $name: $type = $most;
        )*

        /// The damage that going past each limit is.
        pub mod past {
            use crate::format::error::Error;
            $(
                #[doc = concat!("There are too many ", $what, ".")]
                pub const $name: Error =
                    Error::corrupt(concat!("past the limit of ", $most, " ", $what));
            )*

            /// All of them.
            pub const ALL: &[Error] = &[$($name),*];
        }
    };
}

limits! {
    RECOGNITION_DESCRIPTORS: u64 = 4096 "descriptors in the recognition sequence";
    SEQUENCE_POINTERS: u32 = 64 "pointers in a volume descriptor sequence";
    SEQUENCE_BLOCKS: u32 = 65_536 "blocks in a descriptor sequence";
    SEQUENCE_EXTENTS: u32 = 1000 "extents of an integrity or file set sequence";
    PARTITIONS: usize = 64 "partition descriptors";
    MAPS_WITH_TABLES: usize = 4 "sparable and metadata partitions";
    VAT_ENTRIES: u64 = 16_777_216 "entries in a VAT";
    VAT_UNREADABLE: u32 = 4096 "unreadable sectors in a row after the VAT";
    VAT_CANDIDATES: u32 = 64 "torn VATs after the last whole one";
    GENERATIONS: u32 = 1_048_576 "generations by other systems";
    INDIRECT_ENTRIES: usize = 1024 "indirect entries before a file's entry";
    DESCRIPTORS: u64 = 2_097_152 "allocation descriptors of a file";
    FREED_EXTENTS: usize = 4_194_304 "extents of a deleted file and its streams";
    DIRECTORY_BYTES: u64 = 1_073_741_824 "bytes in a directory";
    SYMLINK_BYTES: u64 = 16_384 "bytes in a symbolic link";
    ATTRIBUTE_FILE_BYTES: u64 = 1_048_576 "bytes in a file of extended attributes";
    ID_MAPPING_BYTES: u64 = 268_435_456 "bytes in a Unique ID Mapping stream";
}

impl Volume {
    /// Checks the size of a file that takes memory by its size, against a limit and the device.
    pub(crate) fn check_size(&self, bytes: u64, (most, past): (u64, Error)) -> Result {
        match self.medium.device.size() {
            _ if bytes > most => Err(past),
            0 => Err(Error::new(ErrorKind::Io, "the device has gone")),
            size if bytes > size => Err(Error::corrupt(
                "a file without holes is larger than the device",
            )),
            _ => Ok(()),
        }
    }
}
