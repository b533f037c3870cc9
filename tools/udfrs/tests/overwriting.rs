// SPDX-License-Identifier: GPL-2.0

//! What the tools do about whatever an image held before.

mod common;

use common::{contents, ctl, extracted, fsck, mkfs, noise, outcome, run};
use rustix::fs::{fcntl_lock, FlockOperation};
use serde_json::Value;
use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};
use tempfile::TempDir;

/// A directory with a small tree in `tree`, and the path for an image in it.
fn workplace() -> (TempDir, PathBuf, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let [tree, image] = ["tree", "image"].map(|name| directory.path().join(name));
    fs::create_dir(&tree).unwrap();
    fs::write(tree.join("file"), noise(1, 5000)).unwrap();
    (directory, tree, image)
}

fn block_size(image: &Path) -> Value {
    let info = run(&mut ctl("info --json", image)).stdout;
    serde_json::from_slice::<Value>(&info).unwrap()["block_size"].take()
}

#[test]
fn a_file_that_is_not_blank_needs_force() {
    let (_directory, tree, image) = workplace();
    for offset in [0, 5 << 20, (8 << 20) - 1] {
        let file = File::create(&image).unwrap();
        file.set_len(8 << 20).unwrap();
        file.write_all_at(b"x", offset).unwrap();
        let before = fs::read(&image).unwrap();
        let (status, said) = outcome(mkfs("-m bd --from").arg(&tree).arg(&image));
        assert!(status == 1 && said.contains("--force"), "{said}");
        assert!(fs::read(&image).unwrap() == before);
        run(mkfs("--force").arg(&image));
    }
    fs::write(&image, vec![0; 8 << 20]).unwrap();
    run(mkfs("").arg(&image));
}

#[test]
fn a_locked_image_is_refused_by_every_tool() {
    let (_directory, _, image) = workplace();
    run(mkfs("").arg(&image).arg("5000"));
    // A damaged anchor gives fsck.udfrs something to repair.
    let mut before = fs::read(&image).unwrap();
    before[256 * 512 + 100] ^= 1;
    fs::write(&image, &before).unwrap();
    let held = File::open(&image).unwrap();
    fcntl_lock(&held, FlockOperation::LockShared).unwrap();
    for command in [
        mkfs("--force").arg(&image),
        &mut fsck("-fy", &image),
        ctl("label", &image).arg("New"),
        ctl("protect", &image).arg("on"),
        &mut ctl("grow", &image),
    ] {
        let (status, said) = outcome(command);
        assert!(status != 0 && said.contains("in use"), "{said}");
    }
    run(&mut ctl("ls", &image));
    assert!(fs::read(&image).unwrap() == before);
}

#[test]
fn mastering_again_gives_the_bytes_of_a_fresh_image() {
    for options in ["-m bd", "-m dvd", "--read-only", "-m bdr --closed"] {
        let (directory, tree, image) = workplace();
        let master = |image: &Path, blocks: Option<&str>| {
            let mut command = mkfs(options);
            command.arg("-f").arg("--from").arg(&tree).arg(image);
            run(command.args(blocks).env("SOURCE_DATE_EPOCH", "1700000000"));
            fs::read(image).unwrap()
        };
        master(&image, None);
        for (length, blocks) in [
            (1 << 20, None),
            (2 << 20, None),
            (0, Some("2000")),
            (0, None),
        ] {
            fs::write(tree.join("more"), noise(2, length)).unwrap();
            let fresh = directory.path().join(format!("{length}{blocks:?}"));
            assert!(
                master(&image, blocks) == master(&fresh, blocks),
                "{options}"
            );
        }
    }
}

#[test]
fn past_the_end_only_old_anchors_are_erased() {
    let (_directory, _, image) = workplace();
    let (old_end, new_end) = (16 << 20, 8 << 20);
    for (old, new) in [(512, 2048), (4096, 512), (1024, 1024)] {
        fs::write(&image, noise(3, old_end)).unwrap();
        let format = |size: usize, end: usize| {
            let options = format!("--force -b {size}");
            run(mkfs(&options).arg(&image).arg((end / size).to_string()));
            fs::read(&image).unwrap()
        };
        let mut wanted = format(old, old_end);
        for anchor in [old_end - old, old_end - 257 * old] {
            assert_eq!(wanted[anchor], 2);
            wanted[anchor..][..512].fill(0);
        }
        assert!(format(new, new_end)[new_end..] == wanted[new_end..]);
        assert_eq!(block_size(&image), new);
    }
}

/// Other formatters leave the end of the older volume alone, and it may be whole otherwise too.
#[test]
fn the_remains_of_an_older_volume_are_passed_over() {
    let (directory, tree, image) = workplace();
    let new = directory.path().join("new");
    run(mkfs("-b 2048 --from").arg(&tree).arg(&new));
    // The bitmap of so large a volume puts its files past the end of the new one.
    run(mkfs("-b 512").arg(&image).arg("40000000"));
    let file = File::options().write(true).open(&image).unwrap();
    file.write_all_at(&fs::read(new).unwrap(), 0).unwrap();
    assert_eq!(block_size(&image), 2048);
    assert_eq!(extracted(&image), contents(&tree));
    run(&mut fsck("-n", &image));
}
