// SPDX-License-Identifier: GPL-2.0

//! Locks for tasks that take turns on one thread.
//!
//! The tools have a single task, which never has to wait. A test that runs several gives the
//! thread a [`Scheduler`], and so decides on every interleaving.

extern crate std;

use super::{allocate, OutOfMemory};
use core::{
    cell::{RefCell, RefMut},
    ffi::CStr,
    ops::{Deref, DerefMut},
};
use std::rc::Rc;

/// Runs the tasks of a thread.
pub trait Scheduler {
    /// Lets other tasks run.
    fn switch(&self);

    /// Sleeps until [`Self::wake`] is called with `key`, or for less.
    fn wait(&self, key: usize);

    /// Wakes the tasks that wait for `key`.
    fn wake(&self, key: usize);
}

std::thread_local! {
    static SCHEDULER: RefCell<Option<Rc<dyn Scheduler>>> = const { RefCell::new(None) };
}

/// Gives this thread a scheduler, or takes it away.
pub fn set_scheduler(scheduler: Option<Rc<dyn Scheduler>>) {
    SCHEDULER.set(scheduler);
}

fn scheduler() -> Option<Rc<dyn Scheduler>> {
    SCHEDULER.with_borrow(Clone::clone)
}

/// Wakes those who wait for an object, when it is dropped.
pub(crate) struct Waker(usize);

impl Waker {
    /// Waits until `take` gets what it wants of `object`.
    pub(crate) fn wait<O, T>(object: &O, mut take: impl FnMut() -> Option<T>) -> (T, Self) {
        let (key, scheduler) = (core::ptr::from_ref(object).addr(), scheduler());
        if let Some(scheduler) = &scheduler {
            scheduler.switch();
        }
        loop {
            if let Some(taken) = take() {
                return (taken, Self(key));
            }
            (scheduler.as_ref().expect("the only task waits for itself")).wait(key);
        }
    }
}

impl Drop for Waker {
    fn drop(&mut self) {
        if let Some(scheduler) = scheduler().filter(|_| !std::thread::panicking()) {
            scheduler.wake(self.0);
        }
    }
}

/// Stands for the class by which the kernel's lockdep knows a lock.
macro_rules! lock_class {
    () => {
        ()
    };
}
pub(crate) use lock_class;

/// A lock that may be held for long.
#[derive(Default)]
pub struct Mutex<T>(RefCell<T>);

impl<T> Mutex<T> {
    /// Puts `value` behind a lock.
    pub fn new(value: T, _name: &'static CStr, _class: ()) -> Result<Self, OutOfMemory> {
        allocate()?;
        Ok(Self(value.into()))
    }

    /// Locks it.
    pub fn lock(&self) -> Guard<'_, T> {
        let (value, _waker) = Waker::wait(self, || self.0.try_borrow_mut().ok());
        Guard { value, _waker }
    }
}

/// Holds a lock.
pub struct Guard<'a, T> {
    value: RefMut<'a, T>,
    _waker: Waker,
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

/// A value that tasks share, for as long as a look-up takes.
pub struct Lock<T>(std::boxed::Box<Mutex<T>>);

impl<T> Lock<T> {
    /// Puts `value` behind a lock.
    pub fn new(value: T) -> Result<Self, OutOfMemory> {
        Ok(Self(Mutex::new(value, c"", ())?.into()))
    }

    /// Runs `work`, which does no I/O, on the value.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        work(&mut self.0.lock())
    }
}

/// The state of a medium, which stays locked during I/O. Only a [`Lock`] is taken under it.
pub type MediumLock<T> = Lock<T>;

/// A counted reference to a value behind a lock. One task may hold several of these locks.
pub struct Shared<T>(Rc<Mutex<T>>);

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Shared<T> {
    /// Locks it. `depth` counts the others that the task holds.
    pub fn lock(&self, _depth: u32) -> Guard<'_, T> {
        self.0.lock()
    }
}

/// The memory for a [`Shared`].
pub struct Unfilled<T>(core::marker::PhantomData<T>);

impl<T> Unfilled<T> {
    /// Allocates it.
    pub fn new() -> Result<Self, OutOfMemory> {
        allocate().map(|()| Self(core::marker::PhantomData))
    }

    /// Moves `value` there.
    pub fn fill(self, value: T) -> Shared<T> {
        Shared(Rc::new(Mutex(value.into())))
    }
}
