// SPDX-License-Identifier: GPL-2.0

//! Volumes to damage, a disc with scratches, and what a rescue makes of it.

use crate::common::{self, mkfs, noise, run};
use serde_json::Value;
use std::{
    cell::RefCell, collections::BTreeMap, fs, io, ops::Range, path::Path, rc::Rc,
    sync::atomic::AtomicBool,
};
use tempfile::TempDir;
use udfrs::{
    rescue::{rescue, Options},
    runs::Runs,
    store::{self, Drive, Hosted, Source},
};
use udfrs_core::{
    engine::{open_volume, Policy},
    inode::Kind,
    mount::{File, Mount, NAMING},
    namei::NewFile,
};

pub type Files = BTreeMap<String, Vec<u8>>;

/// A directory in memory, since a rescue syncs all of the file system that it writes to.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap()
}

/// Files of many sizes in directories of many sizes. No two are alike.
pub fn sample() -> Files {
    let mut files = Files::new();
    let mut random = fastrand::Rng::with_seed(1);
    for (directory, count) in [("", 4), ("a/", 3), ("a/deep/", 2), ("b/", 2), ("many/", 50)] {
        for number in 0..count {
            let name = format!("{directory}{number}{}", "x".repeat(random.usize(..70)));
            let most = if count > 4 { 5000 } else { 60_000 };
            files.insert(name, noise(random.u64(..), random.usize(8..most)));
        }
    }
    files.insert("a/small".into(), noise(2, 100));
    files
}

/// The image that mkfs makes of `files`, with room to spare if `blocks` is given.
pub fn master(options: &str, files: &Files, blocks: Option<u32>) -> Vec<u8> {
    let directory = scratch();
    let (tree, image) = (
        directory.path().join("tree"),
        directory.path().join("image"),
    );
    fs::create_dir(&tree).unwrap();
    for (name, data) in files {
        fs::create_dir_all(tree.join(name).parent().unwrap()).unwrap();
        fs::write(tree.join(name), data).unwrap();
    }
    let blocks = blocks.map(|blocks| blocks.to_string());
    run(mkfs(options)
        .arg("--from")
        .arg(tree)
        .arg(&image)
        .args(blocks));
    fs::read(image).unwrap()
}

/// Has the module's engine make a `change` to `image`.
pub fn change(image: &[u8], change: impl FnOnce(&Mount)) -> Vec<u8> {
    let directory = scratch();
    let path = directory.path().join("image");
    fs::write(&path, image).unwrap();
    let drive = Rc::new(Drive::open_to_change(&path).unwrap());
    let volume = open_volume(Hosted::new(drive, |_| ()), &Default::default()).unwrap();
    let mount = Mount::new(volume, NAMING).unwrap();
    let policy = Policy {
        record: true,
        ..Policy::default()
    };
    mount.start_writing(policy).unwrap();
    change(&mount);
    mount.unmount().unwrap();
    fs::read(path).unwrap()
}

pub fn create(directory: &File, name: &str, kind: Kind) -> File {
    let new = NewFile {
        kind,
        mode: 0o755,
        uid: None,
        gid: None,
        now: store::now(),
        target: &[],
        xattrs: &[],
    };
    directory.create(name.as_bytes(), &new).unwrap()
}

pub fn open(mount: &Mount, path: &str) -> File {
    let lookup = |above: File, name: &str| above.lookup(name.as_bytes()).unwrap().expect(name);
    path.split_terminator('/')
        .fold(mount.root().unwrap(), lookup)
}

/// A medium on which some bytes cannot be read.
pub struct Scratched<'a> {
    pub image: &'a [u8],
    pub lost: Runs,
    /// Whether a map tells of them beforehand.
    pub is_mapped: bool,
    /// Every request, and whether it succeeded.
    pub reads: RefCell<Vec<(Range<u64>, bool)>>,
}

impl<'a> Scratched<'a> {
    pub fn new(image: &'a [u8], lost: impl IntoIterator<Item = Range<u64>>) -> Self {
        Self {
            image,
            lost: lost.into_iter().collect(),
            is_mapped: false,
            reads: RefCell::default(),
        }
    }
}

impl Source for Scratched<'_> {
    fn size(&self) -> u64 {
        self.image.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = offset..offset + buffer.len() as u64;
        let is_good = !self.lost.touches(&bytes);
        self.reads.borrow_mut().push((bytes, is_good));
        if !is_good {
            buffer.fill(0xee);
            return Err(io::Error::other("scratched"));
        }
        self.image.read_at(offset, buffer)
    }

    fn is_mapped(&self) -> bool {
        self.is_mapped
    }

    fn missing(&self) -> Runs {
        self.lost.iter().filter(|_| self.is_mapped).collect()
    }
}

/// The list of a rescue, and the files that are in its directory.
pub struct Rescued {
    pub list: Value,
    pub files: Files,
    pub needed: [Runs; 3],
}

pub const PLAIN: Options = Options {
    locator: udfrs::disc::Locator {
        block_size: None,
        session: None,
        last_block: None,
        partition: None,
    },
    deleted: false,
    reports_errors: true,
};
pub const DELETED: Options = Options {
    deleted: true,
    ..PLAIN
};

/// The files that a rescue has left in `directory`.
pub fn saved_in(directory: &Path) -> Files {
    let mut files = common::contents(directory);
    files.retain(|path, _| !path.ends_with('/') && !path.starts_with(".udfrs-rescue/"));
    files
}

impl Rescued {
    pub fn until(
        source: &dyn Source,
        directory: &Path,
        options: Options,
        stop: &AtomicBool,
    ) -> anyhow::Result<Self> {
        rescue(source, directory, options, stop, |report| {
            let mut text = Vec::new();
            report.write(&mut text, true)?;
            Ok(Self {
                list: serde_json::from_slice(&text)?,
                files: saved_in(directory),
                needed: report.needed()?,
            })
        })
    }

    pub fn at(source: &dyn Source, directory: &Path, options: Options) -> Self {
        Self::until(source, directory, options, &false.into()).unwrap()
    }

    pub fn of(source: &dyn Source, options: Options) -> Self {
        Self::at(source, scratch().path(), options)
    }

    pub fn items(&self) -> &[Value] {
        self.list["files"].as_array().unwrap()
    }

    pub fn item(&self, path: &str) -> &Value {
        let found = self.items().iter().find(|item| item["path"] == path);
        found.unwrap_or_else(|| panic!("{path} is not in {:#}", self.list))
    }

    /// The status of each file that was saved with this `data`, and where it is.
    pub fn holding(&self, data: &[u8]) -> Vec<(&str, &str)> {
        let saved = self
            .items()
            .iter()
            .filter_map(|item| Some((item["status"].as_str()?, item["saved_as"].as_str()?)));
        saved
            .filter(|(_, path)| self.files[*path] == data)
            .collect()
    }

    /// Asserts that the directory has just these `files`.
    #[track_caller]
    pub fn has_just(&self, files: &Files, case: &str) {
        let paths = self.files.keys().chain(files.keys());
        let odd = Vec::from_iter(paths.filter(|&path| self.files.get(path) != files.get(path)));
        assert!(odd.is_empty(), "{case}: {}: {odd:?}", self.list["notes"]);
    }
}
