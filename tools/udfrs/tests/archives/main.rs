// SPDX-License-Identifier: GPL-2.0

//! What the tools that read say of damaged volumes, and of images as people have them.

#[path = "../common/mod.rs"]
mod common;
mod extract;
mod history;
mod images;
mod verify;

use common::{mkfs, noise, outcome, run};
use serde_json::Value;
use std::{
    fs::{self, File},
    ops::Range,
    os::unix::fs::FileExt,
    path::PathBuf,
    process::Command,
};

/// The files that take blocks, in the order of a walk. The last is longer than one read.
const FILES: [(&str, usize); 4] = [
    ("a/1", 50_000),
    ("a/2", 50_001),
    ("b/3", 9000),
    ("b/film", 1_200_000),
];

struct Place {
    directory: tempfile::TempDir,
    tree: PathBuf,
    image: PathBuf,
    out: PathBuf,
}

fn data(name: &str) -> Vec<u8> {
    let seed = FILES.iter().position(|file| file.0 == name).unwrap();
    noise(seed as u64, FILES[seed].1)
}

impl Place {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let [tree, image, out] = ["tree", "image", "out"].map(|name| directory.path().join(name));
        for (name, _) in FILES {
            fs::create_dir_all(tree.join(name).parent().unwrap()).unwrap();
            fs::write(tree.join(name), data(name)).unwrap();
        }
        Self {
            directory,
            tree,
            image,
            out,
        }
    }

    /// Runs `script` beside the tree.
    fn sh(&self, script: &str) {
        run(Command::new("sh")
            .args(["-ec", script])
            .current_dir(&self.directory));
    }

    fn make(&self, options: &str) {
        self.sh("rm -rf image out");
        let blocks = (!options.contains("-m")).then_some("6000");
        run(mkfs(options)
            .arg("--from")
            .arg(&self.tree)
            .arg(&self.image)
            .args(blocks));
    }

    fn tool(&self, program: &str, arguments: &str) -> (i32, String) {
        let mut command = Command::new(program);
        outcome(
            command
                .args(arguments.split_whitespace())
                .current_dir(&self.directory),
        )
    }

    fn ctl(&self, arguments: &str) -> (i32, String) {
        self.tool(env!("CARGO_BIN_EXE_udfrsctl"), arguments)
    }

    fn fsck(&self, arguments: &str) -> (i32, String) {
        self.tool(env!("CARGO_BIN_EXE_fsck-udfrs"), arguments)
    }

    fn json(&self, arguments: &str) -> Value {
        let (_, said) = self.ctl(&format!("{arguments} --json"));
        serde_json::from_str(&said).expect(&said)
    }

    /// Where in the image one of the [`FILES`] starts.
    fn offset(&self, name: &str) -> u64 {
        let (image, data) = (fs::read(&self.image).unwrap(), data(name));
        let index = image.chunks(512).position(|sector| sector == &data[..512]);
        index.unwrap() as u64 * 512
    }

    fn size(&self) -> u64 {
        self.image.metadata().unwrap().len()
    }

    fn patch(&self, offset: u64, bytes: &[u8]) {
        let image = File::options().write(true).open(&self.image).unwrap();
        image.write_all_at(bytes, offset).unwrap();
    }

    fn zero(&self, bytes: Range<u64>) {
        self.patch(bytes.start, &vec![0; (bytes.end - bytes.start) as usize]);
    }

    /// Replaces the image by ddrescue's copy of it, with these `bytes` unreadable, and its `map`.
    fn scratch(&self, bytes: Range<u64>) {
        let (Range { start, end }, size) = (bytes, self.size());
        let (lost, rest) = (end - start, size - end);
        let mut defects = format!("0 +\n0 {start} +\n{start} {lost} -\n");
        if rest > 0 {
            defects += &format!("{end} {rest} +\n");
        }
        fs::write(self.directory.path().join("defects"), defects).unwrap();
        self.sh("rm -f map; ddrescue -q -n --test-mode=defects image copy map; mv copy image");
    }

    /// The regular files that have been extracted, each of which has to be right.
    fn extracted(&self) -> Vec<String> {
        let (mut found, tree) = (common::contents(&self.out), common::contents(&self.tree));
        found.retain(|path, _| !path.ends_with('/'));
        for (path, data) in &found {
            assert!(tree.get(path) == Some(data), "{path} is wrong");
        }
        found.into_keys().collect()
    }

    /// Expects that extracting with these `arguments` gives the whole tree.
    #[track_caller]
    fn gives_all(&self, arguments: &str) {
        self.sh("rm -rf out");
        expect(self.ctl(&format!("extract {arguments} out")), 0, &[]);
        assert_eq!(self.extracted(), FILES.map(|file| file.0));
    }
}

/// Expects this `status`, and each of `words` in what was said.
#[track_caller]
fn expect((found, said): (i32, String), status: i32, words: &[&str]) -> String {
    let is_told = words.iter().all(|words| said.contains(words));
    assert!(
        found == status && is_told,
        "{words:?}, status {found}: {said}"
    );
    said
}
