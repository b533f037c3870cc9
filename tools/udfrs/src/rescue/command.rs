// SPDX-License-Identifier: GPL-2.0

//! `udfrsctl rescue`.

use super::{rescue, Options};
use crate::{
    cli::{self, Whereabouts},
    image::Image,
    mapfile,
    runs::Runs,
    store,
    text::escape_path,
};
use anyhow::{ensure, Context, Result};
use std::{
    fs::{self, File, Metadata},
    io::{BufWriter, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// The major number of loop devices.
const LOOP_MAJOR: u32 = 7;

/// The arguments of `udfrsctl rescue`.
#[derive(clap::Args)]
#[group(id = "rescue")]
pub struct Arguments {
    /// The block device or image file, which is only read
    pub source: PathBuf,
    /// Where the files go; it is made if need be, and a later run fills its gaps
    directory: PathBuf,
    /// GNU ddrescue's map of the image; what it does not show as read counts as damage
    #[arg(long, value_name = "FILE")]
    mapfile: Option<PathBuf>,
    /// Write a map of the sectors that are still needed, for ddrescue's --domain-mapfile, and its
    /// parts as FILE.1 to FILE.3, the most valuable first
    #[arg(long, value_name = "FILE")]
    domain: Option<PathBuf>,
    /// Add deleted files and earlier versions, below lost+found/deleted
    #[arg(long)]
    deleted: bool,
    /// Report in JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    whereabouts: Whereabouts,
}

/// Where `path` leads, and the nearest file on the way there that exists.
fn resolve(path: &Path) -> Result<(PathBuf, Metadata)> {
    let path = std::path::absolute(path)?;
    let nearest = path.ancestors().find(|above| above.exists());
    let nearest = nearest.with_context(|| escape_path(&path))?;
    let real = nearest.canonicalize()?.join(path.strip_prefix(nearest)?);
    Ok((real, nearest.metadata()?))
}

impl Arguments {
    /// The paths of the whole domain map, and of its parts.
    fn domains(&self) -> impl Iterator<Item = PathBuf> + '_ {
        self.domain.iter().flat_map(|path| {
            ["", ".1", ".2", ".3"].map(|suffix| {
                let mut path = path.clone().into_os_string();
                path.push(suffix);
                path.into()
            })
        })
    }

    /// Fails if any output would be written to the source, or over something else of value.
    fn guard(&self) -> Result<()> {
        let source = fs::metadata(&self.source)?;
        for path in self.domains().chain([self.directory.clone()]) {
            let is_on_source = store::lies_on(&resolve(&path)?.1, &source);
            ensure!(!is_on_source, "{} lies on it", escape_path(&path));
        }
        let directory = resolve(&self.directory)?.0;
        for path in self.domains() {
            ensure!(
                !resolve(&path)?.0.starts_with(&directory),
                "{} would be among the rescued files",
                escape_path(&path)
            );
            let is_free = match fs::metadata(&path) {
                Ok(found) => found.is_file() && (found.len() == 0 || mapfile::is_domain(&path)),
                Err(_) => true,
            };
            ensure!(
                is_free,
                "{} exists, and is not an earlier domain map",
                escape_path(&path)
            );
        }
        Ok(())
    }

    /// Runs the rescue, and tells whether anything is less than whole.
    pub fn run(&self, out: &mut dyn Write) -> Result<bool> {
        self.guard()?;
        let locator = self.whereabouts.into();
        let image = Image::open(&self.source, locator, self.mapfile.as_deref())?;
        let found = image.drive().file().metadata()?;
        let is_copy = found.is_file() || rustix::fs::major(found.rdev()) == LOOP_MAJOR;
        let options = Options {
            locator,
            deleted: self.deleted,
            reports_errors: self.mapfile.is_some() || !is_copy,
        };
        let stop = cli::stop_on_signal()?;
        rescue(&image, &self.directory, options, &stop, |report| {
            let is_complete = report.write(out, self.json);
            if self.domain.is_some() {
                let parts = report.needed()?;
                let all: Runs = parts.iter().flat_map(Runs::iter).collect();
                for (path, bytes) in self.domains().zip([&all].into_iter().chain(&parts)) {
                    let bytes = bytes.iter().map(|bytes| image.file_bytes(bytes)).collect();
                    let write = || {
                        let mut file = BufWriter::new(File::create(&path)?);
                        mapfile::write(&mut file, &bytes).and_then(|()| file.flush())
                    };
                    write().with_context(|| escape_path(&path))?;
                }
            }
            Ok(!is_complete?)
        })
    }
}
