// SPDX-License-Identifier: GPL-2.0

//! fsck.udfrs names injected damage, repairs it, and harms nothing else.

#[path = "../common/mod.rs"]
mod common;
mod damage;

use common::{ctl, fsck, memory::Memory, mkfs, outcome, run};
use damage::Damage;
use serde_json::Value;
use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    sync::{LazyLock, Mutex},
};
use udfrs::{
    check::{check, Options},
    finding::Problem,
    repair::{repair, Scope},
};
use udfrs_core::format::{descriptor::Anchor, entry::ExtendedFileEntry, ident::EntityId};

type Files = BTreeMap<String, Vec<u8>>;

/// Where the tree is, and where the repaired images are left for the kselftests to mount. Beside
/// each image is a list of the files that have to be as they are in the tree.
static KEPT: LazyLock<PathBuf> = LazyLock::new(|| {
    let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join("repaired");
    if !kept.join("tree").exists() {
        fs::create_dir_all(&kept).unwrap();
        let new = tempfile::tempdir_in(&kept).unwrap();
        common::posix_tree(new.path());
        fs::write(new.path().join("0123456789"), "ten letters").unwrap();
        fs::rename(new.keep(), kept.join("tree")).unwrap();
    }
    kept
});

fn rounds(usual: usize, soak: usize) -> usize {
    std::env::var_os("UDFRS_SOAK").map_or(usual, |_| soak)
}

fn sound(layout: &'static str) -> Memory {
    static MADE: Mutex<BTreeMap<&str, Vec<u8>>> = Mutex::new(BTreeMap::new());
    let make = || {
        let image = tempfile::NamedTempFile::new().unwrap();
        run(mkfs(layout)
            .arg("--from")
            .arg(KEPT.join("tree"))
            .arg(image.path())
            .arg("1600"));
        fs::read(image).unwrap()
    };
    Memory::new(
        MADE.lock()
            .unwrap()
            .entry(layout)
            .or_insert_with(make)
            .clone(),
    )
}

fn damaged(name: &str) -> Memory {
    let damage = damage::ALL
        .iter()
        .find(|damage| damage.name == name)
        .unwrap();
    let volume = sound(damage.layout);
    (damage.inject)(&volume);
    volume
}

fn saved(volume: &Memory) -> tempfile::NamedTempFile {
    let image = tempfile::NamedTempFile::new().unwrap();
    fs::write(&image, &*volume.bytes.borrow()).unwrap();
    image
}

fn is_below(path: &str, tops: &[&str]) -> bool {
    tops.iter().any(|top| Path::new(path).starts_with(top))
}

/// Requires that the damage took no more than it had to. Returns the paths that it left alone.
fn survivors<'a>(damage: &Damage, before: &'a Files, after: &Files) -> Vec<&'a str> {
    let anywhere: BTreeSet<&Vec<u8>> = after.values().collect();
    let mut intact = Vec::new();
    for (path, data) in before.iter().filter(|(path, _)| !path.ends_with('/')) {
        if is_below(path, damage.moved) {
            assert!(anywhere.contains(data), "{}: {path} is gone", damage.name);
        } else if !is_below(path, damage.lost) {
            assert!(
                after.get(path) == Some(data),
                "{}: {path} has changed",
                damage.name
            );
            intact.push(path.as_str());
        }
    }
    intact
}

#[test]
fn each_kind_is_named_and_repaired() {
    let before = common::contents(&KEPT.join("tree"));
    let mut failures = Vec::new();
    for damage in damage::ALL {
        let (name, volume) = (damage.name, damaged(damage.name));
        let image = KEPT.join(format!("{name}.img"));
        fs::write(&image, &*volume.bytes.borrow()).unwrap();

        let (status, said) = outcome(&mut fsck("-n --json", &image));
        let report: Value = serde_json::from_str(&said).expect(name);
        let mut findings = report["findings"].as_array().unwrap().iter();
        let named = findings.any(|finding| {
            finding["problem"] == format!("{:?}", damage.problem) && finding["block"].is_u64()
        });
        assert!(
            fs::read(&image).unwrap() == *volume.bytes.borrow(),
            "{name}: -n wrote"
        );
        let (repaired, story) = outcome(&mut fsck("-y", &image));
        let (again, rest) = outcome(&mut fsck("-n", &image));
        if (status, named, repaired, again) != (4, true, 1, 0) {
            failures.push(format!(
                "{name}: {status} {named} {repaired} {again}\n{story}{rest}"
            ));
            continue;
        }
        let intact = survivors(damage, &before, &common::extracted(&image));
        fs::write(image.with_extension("intact"), intact.join("\n")).unwrap();
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let problems: BTreeSet<Problem> = damage::ALL.iter().map(|damage| damage.problem).collect();
    assert!(problems.len() >= 40, "{}", problems.len());
}

#[test]
fn an_interrupted_repair_can_be_run_again() {
    let mut random = fastrand::Rng::with_seed(1);
    for damage in damage::ALL {
        let (before, start) = (sound(damage.layout).files(), damaged(damage.name));
        let whole = start.clone();
        repair(&whole, Options::default(), Scope::All).unwrap();
        let writes = usize::MAX - whole.writes_left.get();
        for cut in (1..=writes).step_by(writes.div_ceil(rounds(12, usize::MAX))) {
            let volume = start.clone();
            volume.writes_left.set(cut);
            assert!(repair(&volume, Options::default(), Scope::All).is_err());
            volume.restart(&mut random);
            let outcome = repair(&volume, Options::default(), Scope::All).unwrap();
            assert!(
                outcome.report.is_clean(),
                "{} at {cut}: {:?} {:#?}",
                damage.name,
                outcome.obstacle,
                outcome.report.findings
            );
            survivors(damage, &before, &volume.files());
        }
    }
}

/// Scribbles on structures, and often reseals them so that the damage gets past the CRC.
#[test]
fn random_damage_ends_in_a_clean_volume_or_a_reason() {
    let layouts: Vec<&str> = damage::ALL
        .iter()
        .map(|damage| damage.layout)
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect();
    let (count, mut repaired) = (rounds(1500, 20_000), 0);
    for seed in 0..count {
        let mut random = fastrand::Rng::with_seed(seed as u64);
        let volume = sound(layouts[seed % layouts.len()]);
        let size = volume.disc().size.length();
        let is_tagged = |block: &[u8]| udfrs_core::format::tag::Tag::intact(block).is_ok();
        let tagged: Vec<u64> = (0..)
            .zip(volume.bytes.borrow().chunks(size))
            .filter(|(_, b)| is_tagged(b))
            .map(|(at, _)| at)
            .collect();
        for _ in 0..random.usize(1..6) {
            // The early blocks are the varied ones.
            let reach = if random.bool() { 40 } else { tagged.len() };
            volume.poke(tagged[random.usize(..reach)], |block| {
                for _ in 0..random.usize(1..4) {
                    let reach = if random.bool() { 240 } else { 512 };
                    block[random.usize(..reach)] =
                        *random.choice(&[0, 1, 0xff, random.clone().u8(..)]).unwrap();
                }
                if random.u8(..4) != 0 {
                    let _ = udfrs_core::format::tag::Tag::reseal(block);
                }
            });
        }
        let attempt = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            repair(&volume, Options::default(), Scope::All)
        }));
        let Ok(outcome) = attempt.unwrap_or_else(|_| panic!("seed {seed}")) else {
            continue;
        };
        let endless = outcome
            .obstacle
            .as_ref()
            .is_some_and(|reason| reason.contains("an end"));
        assert!(
            !endless && outcome.report.is_clean() | outcome.obstacle.is_some(),
            "seed {seed}: {:#?}",
            outcome.report.findings
        );
        repaired += usize::from(outcome.report.is_clean());
    }
    assert!(repaired * 100 >= count * 90, "{repaired} of {count}");
}

#[test]
fn a_finding_names_the_path_the_block_and_the_section() {
    let block = sound("").file("docs/a").address.block;
    let (_, said) = outcome(&mut fsck(
        "-n",
        saved(&damaged("entry_zeroed_on_open_volume")).path(),
    ));
    let line = said
        .lines()
        .find(|line| line.starts_with("error: /docs/a: "))
        .expect(&said);
    assert!(
        line.ends_with(&format!("(block {block} of partition 0; UDF 2.3.6)")),
        "{line}"
    );
}

#[test]
fn both_owners_of_a_block_are_named() {
    let report = damaged("files_cross_linked").check();
    let shared = report
        .findings
        .iter()
        .filter(|finding| finding.problem == Problem::CrossLink);
    assert!(shared
        .map(|finding| finding.path.as_deref().unwrap())
        .eq([&b"/block"[..], b"/large"]));
}

#[test]
fn names_are_kept_where_they_can_be() {
    let names = |damage: &str| {
        let volume = damaged(damage);
        repair(&volume, Options::default(), Scope::All).unwrap();
        volume.files().into_keys().collect::<Vec<_>>()
    };
    assert!(names("name_twice").contains(&"docs/a~1".into()));
    let found = names("root_zeroed");
    assert!(
        found
            .iter()
            .any(|path| path.starts_with("lost+found/#") && path.ends_with("-docs/deep/c")),
        "{found:?}"
    );
}

#[test]
fn a_full_volume_is_repaired_too() {
    let volume = sound("");
    let free = volume
        .disc()
        .read_space(&mut Default::default())
        .remove(0)
        .free
        .unwrap();
    volume.edit_entry("nothing", |entry| {
        entry.set_form(udfrs_core::format::extent::Form::Short);
        entry.set_size(free.count() * 512);
    });
    volume.edit_extents("nothing", &[], |extents| {
        *extents = udfrs::record::table_extents(&free, volume.disc().size)
    });
    volume.edit_name("many/000", |_, name| name[0] = 9);
    let totals = volume.check().totals;
    assert_eq!(totals.used, totals.blocks);
    let report = repair(&volume, Options::default(), Scope::All)
        .unwrap()
        .report;
    assert!(report.is_clean(), "{report:#?}");
    assert!(volume.files().contains_key("many/unnamed"));
}

#[test]
fn preening_does_only_what_is_safe() {
    for (name, options, status) in [
        ("sparing_table_stale", "-p", 1),
        ("left_open", "-p", 1),
        ("first_anchor_bad_crc", "-a", 1),
        ("link_count_high", "-p", 0),
        ("link_count_high", "-p -f", 1),
        ("entry_zeroed_on_open_volume", "-p", 4),
        ("left_open", "", 4),
        // No mount can record these, as none gets as far as writing.
        ("root_zeroed", "-p", 4),
        ("bitmap_zeroed", "-p", 1),
        ("table_zeroed", "-p", 1),
    ] {
        let volume = damaged(name);
        let image = saved(&volume);
        let (actual, said) = outcome(&mut fsck(options, image.path()));
        assert_eq!(actual, status, "{name}: {said}");
        assert_eq!(
            fs::read(&image).unwrap() != *volume.bytes.borrow(),
            status == 1,
            "{name}"
        );
    }
}

#[test]
fn only_overwritable_media_are_written_to() {
    for (layout, reason) in [
        ("-m dvd", "overwritable"),
        ("-m cdr", "overwritable"),
        ("-m bdr-pow --metadata=shared", "overwritable"),
        ("", "write-protected"),
    ] {
        let volume = sound(layout);
        let entry = volume.entry("small");
        let image = saved(&volume);
        if layout.is_empty() {
            run(ctl("protect", image.path()).arg("on"));
        }
        let volume = Memory::new(fs::read(&image).unwrap());
        volume.zero(entry);
        let image = saved(&volume);
        let (status, said) = outcome(&mut fsck("-y", image.path()));
        if layout.contains("cdr") || layout.contains("pow") {
            assert_eq!(outcome(&mut fsck("-p", image.path())).0, 4, "{layout}");
        }
        assert!(
            status == 4 && said.contains("/small") && said.contains(reason),
            "{said}"
        );
        assert!(fs::read(&image).unwrap() == *volume.bytes.borrow());
    }
}

#[test]
fn damage_to_media_that_cannot_be_repaired_is_named() {
    let vat = sound("-m cdr");
    vat.bytes.borrow_mut().extend([0xaa; 2048]);
    assert!(vat.check().has(Problem::VatNotLast));

    let vat = sound("-m cdr");
    let table = vat.sector(vat.disc().vat.unwrap().file.extents[0].address);
    vat.poke(table, |block| block.copy_within(200..204, 204));
    assert!(vat.check().has(Problem::VatDamaged));

    let mastered = sound("-m bd");
    mastered.edit_name("small", |fid, _| fid.icb.unique_id.set(9999));
    assert!(mastered.check().has(Problem::IdMappingStale));

    let cut = sound("");
    cut.bytes.borrow_mut().truncate(800 * 512);
    assert!(cut.check().has(Problem::DeviceTooSmall));
    assert!(repair(&cut, Options::default(), Scope::All)
        .unwrap()
        .fixed
        .is_empty());
}

#[test]
fn a_wrong_link_count_on_a_write_once_disc_is_an_error_only_if_it_is_ours() {
    for (ours, status) in [(true, 4), (false, 0)] {
        let volume = sound("-m cdr");
        let sector = volume.entry("first");
        volume.edit(sector, 0, |entry: &mut ExtendedFileEntry| {
            entry.base.link_count.set(1);
            if !ours {
                entry.end.implementation = EntityId::new("*Another", [0; 8]);
            }
        });
        let (actual, said) = outcome(&mut fsck("-n", saved(&volume).path()));
        assert!(actual == status && said.contains("link count"), "{said}");
    }
}

#[test]
fn a_structure_is_not_restored_over_a_file() {
    let volume = sound("");
    let (before, anchors) = (volume.files(), volume.disc().anchors);
    let data = volume.sector(volume.file("large").extents[0].address);
    for anchor in anchors {
        volume.edit(anchor.0, 0, |anchor: &mut Anchor| {
            anchor.reserve.location.set(data as u32)
        });
    }
    let outcome = repair(&volume, Options::default(), Scope::All).unwrap();
    assert!(outcome.obstacle.unwrap().contains(&format!("block {data}")));
    assert!(volume.files() == before);
}

#[test]
fn what_is_no_volume_is_an_operational_error() {
    let image = tempfile::NamedTempFile::new().unwrap();
    for length in [0, 1000, 3 << 20] {
        let bytes = common::noise(1, length);
        assert!(check(&bytes.as_slice(), Options::default()).is_err());
        fs::write(&image, bytes).unwrap();
        assert_eq!(outcome(&mut fsck("-y", image.path())).0, 8);
    }
    assert_eq!(outcome(&mut fsck("-n", Path::new("/nonexistent"))).0, 8);
    assert_eq!(outcome(&mut fsck("-n -y", image.path())).0, 16);
}
