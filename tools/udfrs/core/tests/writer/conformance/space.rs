// SPDX-License-Identifier: GPL-2.0

//! The records of free space.

use super::{image::*, specimens::volumes};
use std::collections::BTreeSet;

fn bits(bitmap: &[u8]) -> impl Iterator<Item = u64> + '_ {
    assert_eq!(
        (bitmap.u16(0), bitmap.u32(20)),
        (tag::BITMAP, bitmap.u32(16).div_ceil(8))
    );
    (0..bitmap.u32(16)).filter(|bit| (bitmap[24 + *bit as usize / 8] >> (bit % 8)) & 1 != 0)
}

fn tables(image: &Image) -> Vec<(Tagged, List)> {
    let [unallocated, _, _, freed, _] = image.space_sets();
    let load = |set: Extent| {
        let entry = image.at(set.address);
        assert!(entry.len() > 40, "a table has a descriptor");
        let is_empty = entry[40..] == [0; 8];
        let list = image.list(if is_empty { &[] } else { &entry[40..] }, SHORT, 0);
        (entry, list)
    };
    unallocated.into_iter().chain(freed).map(load).collect()
}

pub fn free_blocks(image: &Image, partition: u64) -> BTreeSet<u64> {
    if partition != 0 {
        return bits(&image.metadata[2].data).collect();
    }
    let [_, unallocated, _, _, freed] = image.space_sets();
    let mut free = Vec::new();
    for set in unallocated.iter().chain(&freed) {
        free.extend(bits(&image.content(set)));
    }
    for extent in tables(image).iter().flat_map(|(_, list)| &list.extents) {
        free.extend(image.blocks(extent).map(|address| address.block));
    }
    let set = BTreeSet::from_iter(free.iter().copied());
    assert_eq!(set.len(), free.len(), "a block is free twice");
    set
}

/// The blocks that the fields of ECMA-167 and UDF lead to.
pub fn used_blocks(image: &Image, partition: u64) -> BTreeSet<u64> {
    let mut extents = vec![image.file_set_extent()];
    extents.extend(image.space_sets().into_iter().flatten());
    extents.extend(tables(image).into_iter().flat_map(|(_, list)| list.chain));
    for file in image.every_file() {
        extents.extend(file.list.extents.iter().chain(&file.list.chain));
    }
    let owned = extents.iter().filter(|extent| extent.kind != HOLE);
    let blocks = owned.flat_map(|extent| image.blocks(extent));
    let blocks = blocks.chain(image.every_file().map(|file| file.address));
    let here = blocks.filter(|address| address.partition == partition);
    here.map(|address| address.block).collect()
}

#[test]
fn the_access_type_decides_which_sets_there_are() {
    for image in volumes(|_| true) {
        let present = image.space_sets().map(|set| u8::from(set.is_some()));
        let allowed: &[_] = match image.access {
            3 => &[[1, 0, 0, 1, 0], [0, 1, 0, 0, 1]],
            4 => &[[1, 0, 0, 0, 0], [0, 1, 0, 0, 0]],
            _ => &[[0; 5]],
        };
        assert!(allowed.contains(&present), "{present:?}");
        assert!(image.descriptor(tag::PARTITION)[72..80].is_zero());
    }
}

#[test]
fn each_block_is_either_free_or_reached_by_a_standard_field() {
    for image in volumes(|image| image.access >= 3) {
        let (free, used) = (free_blocks(image, 0), used_blocks(image, 0));
        assert!(free.is_disjoint(&used));
        assert!(free.union(&used).copied().eq(0..image.length));
    }
}

#[test]
fn tables_list_free_extents_in_order_and_merged() {
    let mut chains = 0;
    for image in volumes(|image| image.space_sets()[0].is_some()) {
        for (entry, list) in tables(image) {
            assert_eq!((entry.u16(0), entry.u16(34) & 7), (tag::SPACE_TABLE, SHORT));
            assert!(list.chain.iter().all(|link| link.length <= image.size));
            assert!(list.extents.iter().all(|extent| extent.kind == ALLOCATED));
            for pair in list.extents.windows(2) {
                let end = pair[0].address.block + pair[0].length / image.size;
                assert!(end < pair[1].address.block, "{pair:?}");
            }
            chains += list.chain.len();
        }
    }
    assert_ne!(chains, 0);
}
