// SPDX-License-Identifier: GPL-2.0

//! Makes discs, and serves an emulated drive to the kernel.

mod control;
mod new;
mod ring;
mod server;
mod target;

use anyhow::{bail, ensure, Context, Result};
use clap::Parser;
use control::open;
use new::NewDisc;
use serde_json::{json, Value};
use std::{
    io::{self, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::ExitCode,
};
use udfrs_recorder::{Drive, Habit, Model, Temperament};

/// An emulated CD, DVD and Blu-ray recorder
#[derive(Parser)]
enum Command {
    /// Make a disc
    New(NewDisc),
    /// Print a disc's tracks and sessions as JSON
    Status { disc: PathBuf },
    /// Write a disc as a flat image
    Export { disc: PathBuf, image: PathBuf },
    /// Attach a drive to this kernel, print its device node, and serve it
    Serve {
        /// The control socket to create
        socket: PathBuf,
        disc: Option<PathBuf>,
        #[arg(long, value_enum, default_value_t)]
        model: Model,
        #[arg(long, value_enum, default_value_t)]
        temperament: Temperament,
        /// A habit beside those of the temperament
        #[arg(long, value_enum)]
        habit: Vec<Habit>,
    },
    /// Send a request to a drive, and print the answer
    Control {
        socket: PathBuf,
        /// JSON, or the bare name of a request without arguments
        request: String,
    },
}

fn control(socket: &Path, request: &str) -> Result<()> {
    let request = serde_json::from_str(request).unwrap_or_else(|_| json!(request));
    let mut stream = UnixStream::connect(socket).with_context(|| socket.display().to_string())?;
    writeln!(stream, "{request}")?;
    let answer: Value = serde_json::from_str(&io::read_to_string(stream)?)?;
    if let Some(error) = answer["error"].as_str() {
        bail!("{error}");
    }
    match &answer["ok"] {
        Value::Null => {}
        Value::Array(lines) => lines
            .iter()
            .filter_map(Value::as_str)
            .for_each(|line| println!("{line}")),
        value => println!("{value:#}"),
    }
    Ok(())
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::New(disc) => disc.create()?,
        Command::Status { disc } => {
            println!(
                "{:#}",
                json!(Drive::with_disc(Model::Writer, open(&disc)?).status())
            );
        }
        Command::Export { disc, image } => {
            ensure!(
                disc.canonicalize().ok() != image.canonicalize().ok() || !image.exists(),
                "the image would replace the disc"
            );
            open(&disc)?
                .export(&image)
                .with_context(|| image.display().to_string())?;
        }
        Command::Serve {
            socket,
            disc,
            model,
            temperament,
            habit,
        } => {
            let mut drive = match disc {
                Some(disc) => Drive::with_disc(model, open(&disc)?),
                None => Drive::new(model),
            };
            drive.settings = temperament.into();
            for habit in habit {
                drive.settings.habits.set(habit, true);
            }
            server::serve(drive, &socket)?;
        }
        Command::Control { socket, request } => control(&socket, &request)?,
    }
    Ok(())
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("udfrs-recorder: {error:#}");
            ExitCode::FAILURE
        }
    }
}
