// SPDX-License-Identifier: GPL-2.0

//! The earlier states of a volume with a VAT.

use crate::{
    common::{mkfs, run},
    expect, Place,
};
use std::{fs, rc::Rc};
use udfrs::store::{self, Drive, Hosted};
use udfrs_core::{
    engine::{open_volume, Policy},
    inode::Kind,
    mount::{Mount, NAMING},
    namei::NewFile,
};

/// Records a generation in which the file `name` has this `data`, or is gone.
fn record(place: &Place, name: &str, data: Option<&[u8]>) {
    let drive = Rc::new(Drive::open_writable(&place.image).unwrap());
    let volume = open_volume(Hosted::new(drive, |_| ()), &Default::default()).unwrap();
    let mount = Mount::new(volume, NAMING).unwrap();
    let policy = Policy {
        record: true,
        ..Policy::default()
    };
    mount.start_writing(policy).unwrap();
    let (root, name) = (mount.root().unwrap(), name.as_bytes());
    let new = NewFile {
        kind: Kind::Regular,
        mode: 0o644,
        uid: None,
        gid: None,
        now: store::now(),
        target: &[],
        xattrs: &[],
    };
    let file = (root.lookup(name).unwrap()).unwrap_or_else(|| root.create(name, &new).unwrap());
    match data {
        Some(data) => file.write_all(0, data).unwrap(),
        None => root.unlink(name, &file).unwrap(),
    }
    drop((file, root));
    mount.unmount().unwrap();
}

#[test]
fn a_file_is_followed_through_the_generations() {
    let place = Place::new();
    run(mkfs("-m dvdr").arg(&place.image).arg("20000"));
    let newest = || place.json("history image")[0]["generation"].clone();
    let mut expected = Vec::new();
    for (name, data, event) in [
        ("f", Some([1; 5000]), Some("appeared")),
        ("other", Some([2; 5000]), None),
        // Neither its size nor its time changes.
        ("f", Some([3; 5000]), Some("changed")),
        ("f", None, Some("removed")),
        ("f", Some([4; 5000]), Some("appeared")),
    ] {
        record(&place, name, data.as_ref().map(|data| &data[..]));
        expected.extend(event.map(|event| (newest(), event.into())));
    }
    let events = place.json("history image /f");
    let events = events.as_array().unwrap().iter().rev();
    let events = events.map(|one| (one["generation"].clone(), one["event"].clone()));
    assert_eq!(events.collect::<Vec<(_, serde_json::Value)>>(), expected);
    expect(place.ctl("history image never"), 1, &["no generation has"]);

    let [first, changed, removed] =
        [0, 1, 2].map(|index| format!("--generation {}", expected[index].0));
    expect(place.ctl(&format!("extract {changed} image out")), 0, &[]);
    assert_eq!(fs::read(place.out.join("f")).unwrap(), [3; 5000]);
    assert_eq!(place.ctl(&format!("ls {first} image")), (0, "f\n".into()));
    assert_eq!(
        place.ctl(&format!("ls {removed} image")),
        (0, "other\n".into())
    );
    let old = place.ctl(&format!("cat {first} image f"));
    assert_eq!(old, (0, "\x01".repeat(5000)));
    expect(
        place.ctl("ls --generation 99 image"),
        1,
        &["no such generation"],
    );
    place.make("");
    expect(
        place.ctl("ls --generation 1 image"),
        1,
        &["only a volume with a VAT"],
    );
    expect(place.ctl("history image a"), 1, &["VAT"]);
}
