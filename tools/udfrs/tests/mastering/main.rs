// SPDX-License-Identifier: GPL-2.0

//! Discs for players and firmware, judged by the programs in the set-up's stage "players".

mod booting;
mod building;
#[path = "../common/mod.rs"]
mod common;
mod rules;
mod video;

use common::{fsck, mkfs, outcome, run};
use std::{
    fs,
    os::unix::fs::{lchown, PermissionsExt},
    path::{Path, PathBuf},
    process::Command,
};
use tempfile::TempDir;

/// A file of the packages that the set-up has unpacked.
fn packaged(path: &str) -> PathBuf {
    let players = std::env::var_os("UDFRS_PLAYERS").expect("run this by make test-native");
    Path::new(&players).join(path)
}

fn with_libraries(mut command: Command) -> Command {
    let paths = [packaged("usr/bin"), packaged("usr/sbin"), "/usr/bin".into()];
    command.env("PATH", std::env::join_paths(paths).unwrap());
    command.env("LD_LIBRARY_PATH", packaged("usr/lib/x86_64-linux-gnu"));
    command
}

/// A tree, and a place for its image.
struct Studio {
    home: TempDir,
    tree: PathBuf,
    image: PathBuf,
}

impl Studio {
    fn new() -> Self {
        let home = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let [tree, image] = ["tree", "image"].map(|name| home.path().join(name));
        fs::create_dir(&tree).unwrap();
        Self { home, tree, image }
    }

    fn put(&self, path: &str, data: impl AsRef<[u8]>) {
        common::changing::put(&self.tree, path, data.as_ref());
    }

    /// Runs a script beside the tree and the image, and returns what it prints.
    fn shell(&self, script: &str) -> Vec<u8> {
        let mut command = with_libraries(Command::new("/bin/sh"));
        run(command.args(["-ec", script]).current_dir(&self.home)).stdout
    }

    fn mkfs(&self, options: &str) -> Command {
        let _ = fs::remove_file(&self.image);
        let mut command = mkfs(options);
        command.arg("--from").arg(&self.tree);
        command
    }

    /// Makes the image, and returns all that was said.
    fn master(&self, options: &str) -> String {
        let (status, said) = outcome(self.mkfs(options).arg(&self.image));
        assert_eq!(status, 0, "{options}: {said}");
        run(&mut fsck("-n --strict", &self.image));
        said
    }

    fn refuses(&self, options: &str, complaints: &[&str]) {
        let (status, said) = outcome(self.mkfs(options).arg(&self.image));
        let is_named = complaints.iter().all(|complaint| said.contains(complaint));
        assert!(
            status == 1 && is_named && !self.image.exists(),
            "{complaints:?}: {said}"
        );
    }

    /// Asks a library in `readers.py` about the image.
    fn ask(&self, question: &str) -> serde_json::Value {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mastering/readers.py");
        self.shell(&format!("python3 '{script}' {question} image answer"));
        serde_json::from_slice(&fs::read(self.home.path().join("answer")).unwrap()).unwrap()
    }

    /// Asserts that another user's copy of the tree gives the same bytes, in a file or in a pipe.
    fn assert_reproducible(&self, options: &str) {
        let make = |target: &Path| {
            let mut command = self.mkfs(options);
            run(command.arg(target).env("SOURCE_DATE_EPOCH", "1700000000")).stdout
        };
        make(&self.image);
        let first = fs::read(&self.image).unwrap();
        self.shell("mv tree old; umask 077; cp -r --sparse=always old tree; rm -r old");
        for name in common::contents(&self.tree).keys() {
            let path = self.tree.join(name);
            assert_eq!(path.metadata().unwrap().permissions().mode() & 0o77, 0);
            // Only root can do the one, and only some file systems the other.
            let _ = lchown(&path, Some(1234), Some(5678));
            let _ = rustix::fs::setxattr(
                &path,
                "user.host",
                b"other",
                rustix::fs::XattrFlags::empty(),
            );
        }
        assert!(make("-".as_ref()) == first, "{options}");
    }
}
