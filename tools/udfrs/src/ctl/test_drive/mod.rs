// SPDX-License-Identifier: GPL-2.0

//! Finding out how udfrs gets on with a drive, and reporting it.
//!
//! The report is meant to be sent with a bug. It holds no serial number of the drive or the disc,
//! and no name from the volume.

mod mounted;
mod questions;
mod report;
mod survey;
mod trace;
mod trial;

pub use report::Report;

use crate::{
    mkfs::{
        disc::{usual_media, Preparation},
        layout::{Choices, Layout},
    },
    store::{Optical, Source},
};
use anyhow::Result;
use std::rc::Rc;
use trace::Trace;
use udfrs_core::{format::address::BlockSize, media::mmc::Transport};

/// Is told the cost before anything is written, and fails unless the user accepts it.
pub type Consent<'a> = &'a dyn Fn(&str) -> Result<()>;

/// Asks the drive anew what it holds, as each tool and each mount does.
fn open(trace: &Trace) -> Result<Rc<Optical>> {
    Ok(Rc::new(Optical::new(Box::new(trace.clone()))?))
}

/// The volume that mkfs.udfrs gives the disc unless it is told otherwise.
fn usual_layout(optical: &Optical) -> Result<Layout> {
    let choices = Choices {
        media_type: Some(usual_media(optical.disc(), false)),
        ..Choices::default()
    };
    Layout::new(&choices, BlockSize::ALL[2])
}

/// What writing the disc costs, in sentences.
fn cost(optical: &Optical) -> Result<String> {
    let layout = usual_layout(optical)?;
    let preparation = Preparation::new(optical, &layout)?;
    let (kind, holds_data) = (super::medium::kind(optical.disc()), optical.size() != 0);
    let mut warning = if holds_data {
        format!("This destroys everything on the {kind}.")
    } else if optical.disc().is_write_once() && !preparation.formats() {
        format!("This records test files on the {kind}, which will never be blank again.")
    } else {
        format!("This writes test files to the blank {kind}.")
    };
    if preparation.formats() {
        warning += " The disc has to be formatted first, which can take an hour.";
    }
    Ok(warning)
}

/// Tests the drive at the end of `transport`. Only with `consent` is anything written.
///
/// What goes wrong is in `report`.
pub fn run(transport: Box<dyn Transport>, consent: Option<Consent<'_>>, report: &mut Report<'_>) {
    let trace = Trace::new(transport);
    let optical = survey::run(&trace, report);
    if let Some((optical, consent)) = optical.zip(consent) {
        report.section("writing");
        let allowed = report.step("consent", || {
            // The answer has to be about the disc that is written.
            optical.drive().lock_door()?;
            consent(&cost(&optical)?)?;
            Ok("given".into())
        });
        if allowed {
            trial::run(&trace, report);
        }
    }
    report.section("commands");
    trace.summarise(report);
}
