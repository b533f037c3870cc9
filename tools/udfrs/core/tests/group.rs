// SPDX-License-Identifier: GPL-2.0

//! A group of a block set, in both its forms, against an array of booleans.

#[path = "../../../../fs/udfrs/alloc/space/group.rs"]
mod group;

use group::{Group, GROUP_BITS, GROUP_BYTES};
use udfrs_core::{format, host};

fn bits_of(group: &Group) -> Vec<bool> {
    let mut bytes = [0x5a; GROUP_BYTES];
    group.export(&mut bytes);
    let bit = |at: usize| (bytes[at / 8] >> (at % 8)) & 1 != 0;
    (0..GROUP_BITS as usize).map(bit).collect()
}

#[test]
fn it_agrees_with_an_array_and_takes_memory_by_its_runs() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut group, mut model) = (Group::EMPTY, vec![false; GROUP_BITS as usize]);
    let mut largest = 0;
    // Short ranges cut it up until it needs bits, and long ones heal it.
    for (steps, longest) in [(300, GROUP_BITS), (3000, 12), (300, 9000), (500, 100)] {
        for step in 0..steps {
            let start = rng.u64(..GROUP_BITS + 50).saturating_sub(50);
            let start = if longest == GROUP_BITS && rng.bool() {
                0
            } else {
                start
            };
            let range = start..(start + rng.u64(..=longest)).min(GROUP_BITS);
            let (value, part) = (rng.bool(), &mut model[start as usize..range.end as usize]);
            let first = part.iter().position(|&bit| bit == value);
            assert_eq!(
                group.first(range.clone(), value),
                first.map(|at| start + at as u64)
            );

            let changed = part.iter().filter(|&&bit| bit != value).count() as u64;
            part.fill(value);
            group.prepare(&range).unwrap();
            host::fail_allocation(Some(0));
            assert_eq!(group.assign(range, value), Ok(changed));
            host::fail_allocation(None);
            largest = largest.max(group.bytes());
            if step % 100 == 0 {
                group.compact();
                assert!(bits_of(&group) == model);
                assert_eq!(
                    group.members(),
                    model.iter().filter(|&&bit| bit).count() as u64
                );
            }
        }
    }
    assert_eq!(largest, GROUP_BYTES);

    let mut bytes = host::Vec::filled(GROUP_BYTES, 0).unwrap();
    group.export(&mut bytes);
    let copy = Group::of(bytes);
    assert!(bits_of(&copy) == model);
    assert!(copy.bytes() < GROUP_BYTES / 2);
}
