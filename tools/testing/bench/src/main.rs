// SPDX-License-Identifier: GPL-2.0

//! Usage: udfrs-workload NAME COUNT
//!
//! Runs one workload on COUNT files, extents or mebibytes in the current directory, and prints the
//! seconds it took. Compiled, because under emulation an interpreter would cost more than the
//! filesystem.

mod contents;

use contents::{shuffled, Contents, CHUNK};
use std::fs::{self, File};
use std::io::{Error, Read, Result, Write};
use std::os::unix::fs::FileExt;
use std::time::Instant;

const BLOCK: usize = 4096;
const SMALL_FILE: usize = 9000;

/// How a tree is filled.
struct Tree {
    files_per_directory: usize,
    file_bytes: usize,
}

const TREE: Tree = Tree {
    files_per_directory: 50,
    file_bytes: SMALL_FILE,
};
const EMPTY_TREE: Tree = Tree {
    files_per_directory: 1000,
    file_bytes: 0,
};

fn ensure(right: bool, what: &str) -> Result<()> {
    right
        .then_some(())
        .ok_or_else(|| Error::other(format!("wrong {what}")))
}

fn write_large(contents: &Contents, chunks: usize) -> Result<()> {
    let mut file = File::create("large")?;
    (0..chunks).try_for_each(|chunk| file.write_all(contents.piece(chunk, CHUNK)))
}

fn read_large(contents: &Contents, chunks: usize) -> Result<()> {
    let mut file = File::open("large")?;
    let mut buffer = vec![0; CHUNK];
    for chunk in 0..chunks {
        file.read_exact(&mut buffer)?;
        ensure(buffer == contents.piece(chunk, CHUNK), "bytes")?;
    }
    ensure(file.read(&mut buffer)? == 0, "size")
}

impl Tree {
    fn directory(&self, file: usize) -> String {
        format!("tree/dir-{:02}", file / self.files_per_directory)
    }

    fn file(&self, file: usize) -> String {
        format!("{}/file-{file:04}", self.directory(file))
    }

    fn write(&self, contents: &Contents, files: usize) -> Result<()> {
        for file in 0..files {
            if file % self.files_per_directory == 0 {
                fs::create_dir_all(self.directory(file))?;
            }
            fs::write(self.file(file), contents.piece(file, self.file_bytes))?;
        }
        Ok(())
    }

    fn walk(&self, files: usize) -> Result<()> {
        let mut found = 0;
        for directory in fs::read_dir("tree")? {
            for file in fs::read_dir(directory?.path())? {
                ensure(file?.metadata()?.len() == self.file_bytes as u64, "size")?;
                found += 1;
            }
        }
        ensure(found == files, "number of files")
    }

    fn read(&self, contents: &Contents, files: usize) -> Result<()> {
        (0..files).try_for_each(|file| {
            let bytes = fs::read(self.file(file))?;
            ensure(bytes == contents.piece(file, self.file_bytes), "bytes")
        })
    }
}

fn flat_file(file: usize) -> String {
    format!("flat/file-{file:04}")
}

fn create(_: &Contents, files: usize) -> Result<()> {
    fs::create_dir("flat")?;
    (0..files).try_for_each(|file| File::create_new(flat_file(file)).map(drop))
}

fn stat(_: &Contents, files: usize) -> Result<()> {
    shuffled(files, 2)
        .into_iter()
        .try_for_each(|file| ensure(fs::metadata(flat_file(file))?.len() == 0, "size"))
}

fn unlink(_: &Contents, files: usize) -> Result<()> {
    for file in shuffled(files, 3) {
        fs::remove_file(flat_file(file))?;
    }
    fs::remove_dir("flat")
}

/// A hole after each extent keeps it separate from the next.
fn extent_offset(extent: usize) -> u64 {
    (extent * 2 * BLOCK) as u64
}

fn write_extents(contents: &Contents, extents: usize) -> Result<()> {
    let file = File::create("sparse")?;
    for extent in shuffled(extents, 4) {
        file.write_all_at(contents.piece(extent, BLOCK), extent_offset(extent))?;
    }
    Ok(())
}

fn read_extents(contents: &Contents, extents: usize) -> Result<()> {
    let file = File::open("sparse")?;
    let mut buffer = [0; BLOCK];
    for extent in shuffled(extents, 5) {
        file.read_exact_at(&mut buffer, extent_offset(extent))?;
        ensure(buffer == contents.piece(extent, BLOCK), "bytes")?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let argument = |index| std::env::args().nth(index).unwrap_or_default();
    let workload: fn(&Contents, usize) -> Result<()> = match argument(1).as_str() {
        "write-large" => write_large,
        "read-large" => read_large,
        "write-tree" => |contents, files| TREE.write(contents, files),
        "walk-tree" => |_, files| TREE.walk(files),
        "read-tree" => |contents, files| TREE.read(contents, files),
        "write-empty-tree" => |contents, files| EMPTY_TREE.write(contents, files),
        "walk-empty-tree" => |_, files| EMPTY_TREE.walk(files),
        "create" => create,
        "stat" => stat,
        "unlink" => unlink,
        "write-extents" => write_extents,
        "read-extents" => read_extents,
        other => return Err(Error::other(format!("no workload named {other:?}"))),
    };
    let count = argument(2).parse().map_err(Error::other)?;
    let contents = Contents::new();
    let start = Instant::now();
    workload(&contents, count)?;
    println!("{}", start.elapsed().as_secs_f64());
    Ok(())
}
