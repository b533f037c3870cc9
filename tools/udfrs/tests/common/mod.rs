// SPDX-License-Identifier: GPL-2.0

//! What the tests share.

#![allow(dead_code, reason = "each test program uses a part")]

use std::{
    path::{Path, PathBuf},
    process::{Command, Output},
};

/// Runs a program that has to succeed.
pub fn run(command: &mut Command) -> Output {
    let output = command
        .output()
        .unwrap_or_else(|e| panic!("{command:?}: {e}"));
    let said = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success(),
        "{command:?}: {}{}",
        said[0],
        said[1]
    );
    output
}

/// The name and bytes of each volume that another system wrote, if they are beside the checkout.
pub fn corpus() -> Option<impl Iterator<Item = (String, Vec<u8>)>> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/corpus");
    let Ok(entries) = directory.read_dir() else {
        eprintln!("skipped: there is no ../shared/corpus");
        return None;
    };
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "xz"));
    paths.sort();
    assert!(!paths.is_empty());
    Some(paths.into_iter().map(|path| {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        (name, run(Command::new("xz").arg("-dc").arg(path)).stdout)
    }))
}

/// The bytes of a new volume from mkudffs.
pub fn mkudffs(options: &str, blocks: u32) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("image");
    let mut command = Command::new("mkudffs");
    command.arg("--new-file").args(options.split_whitespace());
    run(command.arg(&path).arg(blocks.to_string()));
    std::fs::read(path).unwrap()
}
