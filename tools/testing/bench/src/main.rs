// SPDX-License-Identifier: GPL-2.0

//! Runs one workload in the current directory, and prints the seconds it took.
//!
//! Compiled, because under emulation an interpreter would cost more than the filesystem.

use std::fs::{self, File};
use std::io::{Error, Read, Result, Write};
use std::os::unix::fs::FileExt;
use std::time::Instant;

const BLOCK: usize = 4096;
const CHUNK: usize = 1 << 20;
const LARGE_FILE_CHUNKS: usize = 256;
const TREE_DIRECTORIES: usize = 80;
const FILES: usize = 4000;
const SMALL_FILE: usize = 9000;
const EXTENTS: usize = 1000;

/// A xorshift generator: every filesystem gets the same bytes and the same order.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0
    }
}

fn shuffled(count: usize, seed: u64) -> Vec<usize> {
    let mut random = Random(seed);
    let mut order: Vec<usize> = (0..count).collect();
    order.sort_by_cached_key(|_| random.next());
    order
}

/// Gives each numbered piece of data its own bytes, without time spent making them.
struct Contents(Vec<u8>);

impl Contents {
    const STRIDE: usize = 64;

    fn new() -> Self {
        let mut random = Random(1);
        let words = (CHUNK + FILES * Self::STRIDE) / 8;
        Self(
            (0..words)
                .flat_map(|_| random.next().to_le_bytes())
                .collect(),
        )
    }

    fn piece(&self, number: usize, length: usize) -> &[u8] {
        &self.0[number * Self::STRIDE..][..length]
    }
}

fn ensure(right: bool, what: &str) -> Result<()> {
    right
        .then_some(())
        .ok_or_else(|| Error::other(format!("wrong {what}")))
}

fn write_large(contents: &Contents) -> Result<()> {
    let mut file = File::create("large")?;
    (0..LARGE_FILE_CHUNKS).try_for_each(|chunk| file.write_all(contents.piece(chunk, CHUNK)))
}

fn read_large(contents: &Contents) -> Result<()> {
    let mut file = File::open("large")?;
    let mut buffer = vec![0; CHUNK];
    for chunk in 0..LARGE_FILE_CHUNKS {
        file.read_exact(&mut buffer)?;
        ensure(buffer == contents.piece(chunk, CHUNK), "bytes")?;
    }
    ensure(file.read(&mut buffer)? == 0, "size")
}

fn tree_directory(file: usize) -> String {
    format!("tree/dir-{:02}", file / (FILES / TREE_DIRECTORIES))
}

fn tree_file(file: usize) -> String {
    format!("{}/file-{file:04}", tree_directory(file))
}

fn write_tree(contents: &Contents) -> Result<()> {
    for file in 0..FILES {
        if file % (FILES / TREE_DIRECTORIES) == 0 {
            fs::create_dir_all(tree_directory(file))?;
        }
        fs::write(tree_file(file), contents.piece(file, SMALL_FILE))?;
    }
    Ok(())
}

fn walk_tree(_: &Contents) -> Result<()> {
    let mut files = 0;
    for directory in fs::read_dir("tree")? {
        for file in fs::read_dir(directory?.path())? {
            ensure(file?.metadata()?.len() == SMALL_FILE as u64, "size")?;
            files += 1;
        }
    }
    ensure(files == FILES, "number of files")
}

fn read_tree(contents: &Contents) -> Result<()> {
    (0..FILES).try_for_each(|file| {
        let bytes = fs::read(tree_file(file))?;
        ensure(bytes == contents.piece(file, SMALL_FILE), "bytes")
    })
}

fn flat_file(file: usize) -> String {
    format!("flat/file-{file:04}")
}

fn create(_: &Contents) -> Result<()> {
    fs::create_dir("flat")?;
    (0..FILES).try_for_each(|file| File::create_new(flat_file(file)).map(drop))
}

fn stat(_: &Contents) -> Result<()> {
    shuffled(FILES, 2)
        .into_iter()
        .try_for_each(|file| ensure(fs::metadata(flat_file(file))?.len() == 0, "size"))
}

fn unlink(_: &Contents) -> Result<()> {
    for file in shuffled(FILES, 3) {
        fs::remove_file(flat_file(file))?;
    }
    fs::remove_dir("flat")
}

/// A hole after each extent keeps it separate from the next.
fn extent_offset(extent: usize) -> u64 {
    (extent * 2 * BLOCK) as u64
}

fn write_extents(contents: &Contents) -> Result<()> {
    let file = File::create("sparse")?;
    for extent in shuffled(EXTENTS, 4) {
        file.write_all_at(contents.piece(extent, BLOCK), extent_offset(extent))?;
    }
    Ok(())
}

fn read_extents(contents: &Contents) -> Result<()> {
    let file = File::open("sparse")?;
    let mut buffer = [0; BLOCK];
    for extent in shuffled(EXTENTS, 5) {
        file.read_exact_at(&mut buffer, extent_offset(extent))?;
        ensure(buffer == contents.piece(extent, BLOCK), "bytes")?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let workload = match std::env::args().nth(1).unwrap_or_default().as_str() {
        "write-large" => write_large,
        "read-large" => read_large,
        "write-tree" => write_tree,
        "walk-tree" => walk_tree,
        "read-tree" => read_tree,
        "create" => create,
        "stat" => stat,
        "unlink" => unlink,
        "write-extents" => write_extents,
        "read-extents" => read_extents,
        other => return Err(Error::other(format!("no workload named {other:?}"))),
    };
    let contents = Contents::new();
    let start = Instant::now();
    workload(&contents)?;
    println!("{}", start.elapsed().as_secs_f64());
    Ok(())
}
