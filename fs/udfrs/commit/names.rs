// SPDX-License-Identifier: GPL-2.0

//! What has happened to names since the last commit, as far as it limits what may share that commit.

use super::Stage;
use crate::{
    format::{
        address::BlockAddress,
        error::{Error, ErrorKind, Result},
        note::{Note, Step},
        FromZeros,
    },
    host::Map,
};

pub(crate) const COMMIT_FIRST: Error =
    Error::new(ErrorKind::CommitFirst, "the change has to follow a commit");

/// The directories that a name moves between. They may be the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) from: BlockAddress,
    pub(crate) to: BlockAddress,
}

#[derive(Clone, Copy)]
enum Kind {
    Exchange,
    /// One directory moves.
    Move,
    /// So many move along one route. No part of those moves can make a loop, since none changes
    /// what lies above their target.
    Moves(usize),
}

/// An exchange, or moves of directories. The LVID logs it for recovery.
pub(crate) struct Intent {
    kind: Kind,
    steps: [Step; Note::MOST_STEPS],
    count: usize,
    /// There is one if more directories may move along it.
    route: Option<Route>,
}

impl Intent {
    pub(super) fn steps(&self) -> &[Step] {
        &self.steps[..self.count]
    }

    /// The flags of a note that has those steps.
    pub(super) fn flags(&self) -> u16 {
        match self.kind {
            Kind::Exchange => 0,
            Kind::Move => Note::GUARDED,
            Kind::Moves(_) => Note::ROUTE,
        }
    }

    /// The stage that logs it. A move is due only once its new name is there, but an exchange at
    /// once, and so has to follow the data of its files.
    pub(crate) fn stage(&self) -> Stage {
        match self.kind {
            Kind::Exchange => Stage::Intend,
            Kind::Move | Kind::Moves(_) => Stage::Fresh,
        }
    }
}

/// The changes to names that the next commit will have.
#[derive(Default)]
pub(crate) struct NameChanges {
    count: u32,
    /// The files that have been given a name, although a commit had recorded them before.
    moved: Map<BlockAddress, ()>,
    /// No other name changes in a commit that has one.
    intent: Option<Intent>,
}

impl NameChanges {
    pub(crate) fn count(&self) -> u32 {
        self.count
    }

    /// Counts `changes` towards the backlog.
    pub(crate) fn add(&mut self, changes: u32) {
        self.count += changes;
    }

    /// Takes note that the recorded file at `address` is about to get a new name.
    pub(crate) fn note_move(&mut self, address: BlockAddress) -> Result {
        Ok(self.moved.insert(address, ())?)
    }

    pub(crate) fn has_moved(&self, address: BlockAddress) -> bool {
        self.moved.get(&address).is_some()
    }

    pub(crate) fn has_any_moved(&self) -> bool {
        !self.moved.is_empty()
    }

    pub(crate) fn intent(&self) -> Option<&Intent> {
        self.intent.as_ref()
    }

    /// Refuses to change names while an intent waits for its commit.
    pub(crate) fn check_no_intent(&self) -> Result {
        if self.intent.is_some() {
            return Err(COMMIT_FIRST);
        }
        Ok(())
    }

    /// Refuses an intent while other changes to names wait for their commit.
    pub(crate) fn check_no_changes(&self) -> Result {
        if self.count != 0 {
            return Err(COMMIT_FIRST);
        }
        Ok(())
    }

    #[inline(never)]
    fn begin_intent(&mut self, kind: Kind, route: Option<Route>) {
        self.intent = Some(Intent {
            kind,
            steps: FromZeros::new_zeroed(),
            count: 0,
            route,
        });
    }

    pub(crate) fn begin_exchange(&mut self) {
        self.begin_intent(Kind::Exchange, None);
    }

    /// Begins the intent of a directory's move. Others can join it if it has a `route`.
    pub(crate) fn begin_move(&mut self, route: Option<Route>) {
        self.begin_intent(Kind::Move, route);
    }

    /// Tells whether `directory` can move along `route` to a vacant name, within the intent so far.
    pub(crate) fn can_join(&self, route: Route, directory: BlockAddress) -> bool {
        self.intent.as_ref().is_some_and(|intent| {
            intent.route == Some(route)
                && !matches!(intent.kind, Kind::Moves(Note::MOST_MOVES))
                && !self.has_moved(directory)
        })
    }

    /// Adds such a move. The intent then logs only the route.
    pub(crate) fn join(&mut self) {
        let Some(intent) = &mut self.intent else {
            return;
        };
        intent.kind = match intent.kind {
            Kind::Moves(count) => Kind::Moves(count + 1),
            Kind::Move | Kind::Exchange => Kind::Moves(2),
        };
        if let Some(Route { from, to }) = intent.route {
            (intent.steps[0], intent.count) = (Step::route(from, to), 1);
        }
    }

    /// Adds `step` to the intent, if one has been begun that logs steps.
    pub(crate) fn log(&mut self, step: Step) {
        let logs_steps = |intent: &&mut Intent| !matches!(intent.kind, Kind::Moves(_));
        if let Some(intent) = self.intent.as_mut().filter(logs_steps) {
            intent.steps[intent.count] = step;
            intent.count += 1;
        }
    }

    /// Takes note that a commit has them all.
    pub(crate) fn clear(&mut self) {
        self.count = 0;
        self.moved = Map::new();
        self.intent = None;
    }
}
