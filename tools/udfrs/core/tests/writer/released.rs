// SPDX-License-Identifier: GPL-2.0

//! Each volume that a release wrote opens whole, and takes a write.

use crate::{
    disk::Disk,
    host::Host,
    judge::{self, Reading},
};
use serde_json::{json, Map, Value};
use std::{fs, path::Path, process::Command};
use udfrs_core::{engine::Policy, inode::Kind};

const RELEASED: &str = "../../testing/selftests/filesystems/udfrs/released";

fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}");
    output.stdout
}

fn sha256(all: &[&[u8]]) -> Vec<String> {
    let (directory, mut command) = (tempfile::tempdir().unwrap(), Command::new("sha256sum"));
    for (index, data) in all.iter().enumerate() {
        fs::write(directory.path().join(index.to_string()), data).unwrap();
        command.arg(index.to_string());
    }
    let sums = String::from_utf8(output(command.current_dir(&directory))).unwrap();
    sums.lines().map(|line| line[..64].into()).collect()
}

/// The type, data and xattrs of each file, in the form of the listings.
fn contents(disk: &Disk) -> Map<String, Value> {
    let Reading { tree, damaged, .. } = Reading::of(disk);
    assert!(damaged.is_empty());
    let mut paths = tree.paths();
    paths.retain(|(path, _)| !path.is_empty());
    let data: Vec<&[u8]> = paths
        .iter()
        .map(|(_, id)| &tree.files[id].data[..])
        .collect();
    let describe = |((path, id), sum): (&(Vec<String>, _), String)| {
        let file = &tree.files[id];
        let (kind, body) = match file.kind {
            Kind::Regular => (0o10, Some(sum)),
            Kind::Symlink => (0o12, String::from_utf8(file.data.to_vec()).ok()),
            Kind::Directory => (0o04, None),
            Kind::Fifo => (0o01, None),
            other => panic!("no listing has a {other:?}"),
        };
        let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
        let xattrs = (file.xattrs.iter()).map(|(name, value)| (name.clone(), hex(value).into()));
        let facts = json!([kind, body, Map::from_iter(xattrs)]);
        (format!("/{}", path.join("/")), facts)
    };
    paths.iter().zip(sha256(&data)).map(describe).collect()
}

fn try_volume(listing: &Path) {
    let listed: Map<String, Value> = serde_json::from_slice(&fs::read(listing).unwrap()).unwrap();
    let facts = |file: &Value| {
        json!([
            file["mode"].as_u64().unwrap() >> 12,
            file["body"],
            file["xattrs"]
        ])
    };
    let wanted = Map::from_iter(
        listed
            .iter()
            .map(|(path, file)| (path.clone(), facts(file))),
    );
    let image = listing.with_extension("img.xz");
    let disk = Disk::new(output(Command::new("xz").arg("-dc").arg(image)));
    assert_eq!(contents(&disk), wanted);

    let policy = Policy {
        record: true,
        ..Policy::default()
    };
    let mut host = Host::mount(&disk, policy).unwrap();
    for (path, file) in &listed {
        let address = host.find(&Vec::from_iter(path[1..].split('/').map(String::from)));
        let own = host.attributes(address);
        let time = own.modified.seconds * 1_000_000 + i64::from(own.modified.nanoseconds / 1000);
        let mode = file["mode"].as_u64().unwrap() & 0o7777;
        assert_eq!(
            json!([own.mode, own.uid, own.gid, time]),
            json!([mode, file["uid"], file["gid"], file["mtime_us"]]),
            "{path}"
        );
    }
    let (root, data) = (host.volume().root(), [7; 70_000]);
    let new = host.create(root, "new", Kind::Regular, "").unwrap();
    host.write(new, 0, &data).unwrap();
    host.unmount();

    let mut after = contents(&disk);
    assert_eq!(after.remove("/new").unwrap()[1], sha256(&[&data])[0]);
    assert_eq!(after, wanted);
    let report = judge::check(&disk);
    assert!(report.is_clean(), "{report:#?}");
}

#[test]
fn each_opens_whole_and_takes_a_write() {
    let paths = |directory: &Path| {
        directory
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().path())
    };
    let releases = paths(&Path::new(env!("CARGO_MANIFEST_DIR")).join(RELEASED));
    let mut listings: Vec<_> = releases.flat_map(|release| paths(&release)).collect();
    listings.retain(|path| {
        path.extension()
            .is_some_and(|extension| extension == "json")
    });
    assert!(listings.len() >= 11);
    for listing in listings {
        println!("{}", listing.display());
        try_volume(&listing);
    }
}
