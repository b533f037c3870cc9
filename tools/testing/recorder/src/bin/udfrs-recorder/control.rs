// SPDX-License-Identifier: GPL-2.0

//! The requests of the control socket. Each is a line of JSON, and so is its answer.

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::{json, Value};
use std::{
    mem,
    path::{Path, PathBuf},
};
use udfrs_recorder::{Defect, Disc, DiscFile, Drive, Fault, Settings, Tear};

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Insert(PathBuf),
    Remove,
    PressEject,
    CloseTray,
    CutPower {
        survivors: u32,
        tear: Tear,
        /// Take the disc out before the host can send another command.
        remove: bool,
    },
    WearOut {
        sectors: Vec<u32>,
        defect: Defect,
    },
    Scratch {
        start: u32,
        count: u32,
    },
    Fail(Fault),
    ClearFaults,
    Settings(Settings),
    Status,
    Counters,
    ResetCounters,
    /// Returns the refused commands, and forgets them.
    Refused,
    Probes,
    Export(PathBuf),
    KeepHistory,
    CutPoint,
    SaveState {
        point: usize,
        tear: Tear,
        path: PathBuf,
    },
    Quit,
}

pub fn open(path: &Path) -> Result<Disc<DiscFile>> {
    Disc::open(path).with_context(|| path.display().to_string())
}

fn disc(drive: &mut Drive<DiscFile>) -> Result<&mut Disc<DiscFile>> {
    drive.disc_mut().context("the drive is empty")
}

impl Request {
    pub fn apply(self, drive: &mut Drive<DiscFile>) -> Result<Value> {
        const NO_HISTORY: &str = "no history is kept";
        match self {
            Self::Insert(path) => {
                // It may be the same file, which must be up to date before it is read.
                drive.remove()?;
                drive.insert(open(&path)?)?;
            }
            Self::Remove | Self::Quit => drop(drive.remove()?),
            Self::PressEject => return Ok(drive.press_eject()?.into()),
            Self::CloseTray => drive.close_tray(),
            Self::CutPower {
                survivors,
                tear,
                remove,
            } => {
                drive.cut_power(survivors, tear)?;
                if remove {
                    drive.remove()?;
                }
            }
            Self::WearOut { sectors, defect } => {
                for sector in sectors {
                    disc(drive)?.wear_out(sector, defect)?;
                }
            }
            Self::Scratch { start, count } => {
                disc(drive)?.scratch(start..start.saturating_add(count))?
            }
            Self::Fail(fault) => drive.faults.push(fault),
            Self::ClearFaults => drive.faults.clear(),
            Self::Settings(settings) => drive.settings = settings,
            Self::Status => return Ok(json!(drive.status())),
            Self::Counters => return Ok(json!(drive.counters)),
            Self::ResetCounters => {
                drive.counters = Default::default();
                drive.probes.clear();
            }
            Self::Refused => return Ok(lines(&mem::take(&mut drive.refused))),
            Self::Probes => return Ok(lines(drive.probes.make_contiguous())),
            Self::Export(path) => disc(drive)?.export(&path)?,
            Self::KeepHistory => disc(drive)?.keep_history()?,
            Self::CutPoint => return Ok(disc(drive)?.history().context(NO_HISTORY)?.now().into()),
            Self::SaveState { point, tear, path } => {
                let history = disc(drive)?.history().context(NO_HISTORY)?;
                history.disc_at(point, tear)?.save(&path)?;
            }
        }
        Ok(Value::Null)
    }
}

fn lines(rejections: &[impl ToString]) -> Value {
    rejections.iter().map(ToString::to_string).collect()
}
