// SPDX-License-Identifier: GPL-2.0

//! The work of the tools goes by the size of the medium, and not by what a volume claims.

use crate::draft::Draft;
use udfrs::{check::check, finding::Problem};
use udfrs_core::format::{
    descriptor::PartitionDescriptor,
    entry::file_type,
    extent::{Allocation, ExtentKind, Form},
    tag::id,
};
use udfrs_fuzz::medium::Medium;

fn assert_found(draft: &Draft, problem: Problem) {
    let medium = Medium::from(draft.device());
    let report = check(&medium, Default::default()).unwrap();
    assert!(report.has(problem), "{report:?}");
    let blocks = (draft.bytes.len() / draft.block_size) as u64;
    assert!(medium.reads.get() < 4 * blocks, "{:?}", medium.reads);
}

#[test]
fn a_partition_is_scanned_only_as_far_as_the_medium_goes() {
    for options in ["", "-r 2.50"] {
        let mut draft = Draft::new(options, 0);
        draft.edit_all(id::PARTITION, |partition: &mut PartitionDescriptor| {
            partition.length.set(1 << 31);
        });
        assert_found(&draft, Problem::DeviceTooSmall);
    }
}

#[test]
fn a_metadata_file_is_no_larger_than_its_partition() {
    let mut draft = Draft::new("-r 2.50", 0);
    draft.edit_entries(|entry| {
        let hole = Allocation {
            kind: ExtentKind::Hole,
            bytes: 1 << 29,
            address: Default::default(),
        };
        let end = entry.content.len();
        entry.content.resize(end + 8, 0).unwrap();
        Form::Short.encode(&mut entry.content, end, &hole).unwrap();
        entry.set_size(entry.size() + u64::from(hole.bytes));
        entry.file_type() == file_type::METADATA
    });
    assert_found(&draft, Problem::MetadataFileDamaged);
}
