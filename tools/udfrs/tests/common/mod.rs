// SPDX-License-Identifier: GPL-2.0

//! What the tests share.

#![allow(dead_code, reason = "each test program uses a part")]

pub mod attributes;
pub mod changing;
pub mod memory;

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::{symlink, PermissionsExt},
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

/// Says that this test gives up. Cargo counts it as passed, and `make test` corrects that.
pub fn skip(reason: &str) {
    let thread = std::thread::current();
    let line = format!("\n# SKIP {}: {reason}\n", thread.name().unwrap());
    // Cargo would capture what a macro prints.
    std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
}

fn corpus_directory() -> Option<PathBuf> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/corpus");
    if !directory.is_dir() {
        skip("there is no ../shared/corpus");
        return None;
    }
    Some(directory)
}

/// The bytes of a volume that another system wrote, if those are beside the checkout.
pub fn corpus_image(name: &str) -> Option<Vec<u8>> {
    let path = corpus_directory()?.join(format!("{name}.xz"));
    Some(run(Command::new("xz").arg("-dc").arg(path)).stdout)
}

/// The name and bytes of each of them.
pub fn corpus() -> Option<impl Iterator<Item = (String, Vec<u8>)>> {
    let entries = corpus_directory()?.read_dir().unwrap();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "xz"));
    paths.sort();
    assert!(!paths.is_empty());
    Some(paths.into_iter().map(|path| {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let bytes = corpus_image(&name).unwrap();
        (name, bytes)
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

/// The command for mkfs.udfrs with these options.
pub fn mkfs(options: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mkfs-udfrs"));
    command
        .args(options.split_whitespace())
        .env_remove("SOURCE_DATE_EPOCH");
    command
}

/// The command for fsck.udfrs with these options.
pub fn fsck(options: &str, image: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fsck-udfrs"));
    command.args(options.split_whitespace()).arg(image);
    command
}

/// Runs a program, and returns its exit status and all that it printed.
pub fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), said)
}

/// Bytes that differ for each `seed`.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Makes a tree of plain files at `top`, which every reader can extract.
pub fn plain_tree(top: &Path) {
    for directory in ["docs/deep/deeper", "many", "empty"] {
        fs::create_dir_all(top.join(directory)).unwrap();
    }
    let sized = [
        ("nothing", 0),
        ("small", 100),
        ("block", 4096),
        ("large", 70_001),
        ("docs/a", 5000),
        ("docs/b", 9000),
        ("docs/deep/c", 6000),
        ("docs/deep/deeper/d", 1),
    ];
    for (seed, (name, length)) in (0..).zip(sized) {
        fs::write(top.join(name), noise(seed, length)).unwrap();
    }
    for number in 0..120 {
        let name = format!("many/{number:03}{}", "x".repeat(number * 7 % 90));
        fs::write(top.join(name), noise(100 + number as u64, number)).unwrap();
    }
}

/// Adds what only POSIX has to a [`plain_tree`].
pub fn posix_tree(top: &Path) {
    plain_tree(top);
    symlink("docs/../small", top.join("link")).unwrap();
    fs::write(top.join("first"), noise(50, 3000)).unwrap();
    fs::hard_link(top.join("first"), top.join("docs/second")).unwrap();
    fs::write(top.join("gr\u{fc}n \u{1f427}"), "penguin").unwrap();
    fs::set_permissions(top.join("docs/a"), fs::Permissions::from_mode(0o640)).unwrap();
    fs::set_permissions(top.join("empty"), fs::Permissions::from_mode(0o1777)).unwrap();
}

/// The bytes of each file and symbolic link below `top`. The path of a directory ends in a slash.
pub fn contents(top: &Path) -> BTreeMap<String, Vec<u8>> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![top.to_path_buf()]);
    while let Some(directory) = pending.pop() {
        for entry in directory.read_dir().unwrap().map(Result::unwrap) {
            let (path, kind) = (entry.path(), entry.file_type().unwrap());
            let name = path
                .strip_prefix(top)
                .unwrap()
                .to_string_lossy()
                .into_owned();
            if kind.is_dir() {
                found.insert(name + "/", Vec::new());
                pending.push(path);
            } else if kind.is_symlink() {
                found.insert(
                    name,
                    path.read_link()
                        .unwrap()
                        .into_os_string()
                        .into_encoded_bytes(),
                );
            } else if kind.is_file() {
                found.insert(name, fs::read(path).unwrap());
            }
        }
    }
    found
}

/// Every preset, and every revision with every kind of partition.
pub const LAYOUTS: &[&str] = &[
    "",
    "-r 1.02",
    "-r 1.50 -b 1024 --ad=long",
    "-r 2.00 -b 2048 --noefe --ad=short",
    "-b 4096",
    "--space=unalloctable",
    "--read-only -b 2048",
    "-r 2.50",
    "-r 2.50 -b 2048 --metadata=shared",
    "-r 2.60 -b 4096",
    "-m mo",
    "-m cd",
    "-m cdr",
    "-m cdr -r 1.50",
    "-m cdr --closed",
    "-m cdrw",
    "-m cdrw -r 1.50",
    "-m cdrw -r 2.50 --spartable=4",
    "-m mrw",
    "-m dvd",
    "-m dvdr",
    "-m dvdrw",
    "-m dvdram",
    "-m dvd+r",
    "-m dvd+rw",
    "-m dvd+rw --metadata=shared",
    "-m hddvd",
    "-m hddvdr",
    "-m hddvdram",
    "-m bd",
    "-m bdr",
    "-m bdr -r 2.60 --closed",
    "-m bdr-pow",
    "-m bdre",
];

/// The command for udfrsctl with this subcommand and options.
pub fn ctl(options: &str, image: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_udfrsctl"));
    command.args(options.split_whitespace()).arg(image);
    command
}

/// The [`contents`] of the volume in `image`, as the driver's code reads them.
pub fn extracted(image: &Path) -> BTreeMap<String, Vec<u8>> {
    let out = tempfile::tempdir().unwrap();
    run(ctl("extract", image).arg(out.path()));
    contents(out.path())
}
