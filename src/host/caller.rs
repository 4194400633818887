//! The connection that a call came from, and whether its client has interrupted it.
//!
//! The C API can set a connection's interrupt flag, but not read it. So `LOAD` interrupts a connection of its own,
//! sees which byte that changes, and reads the same byte of each caller's. DuckDB's memory is never written.

use crate::locks::lock;
use libduckdb_sys::v1 as ffi;
use std::cell::RefCell;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

/// Not set if this DuckDB is laid out otherwise. Then only Ctrl-C ends a waiting call.
static FLAG_OFFSET: OnceLock<usize> = OnceLock::new();

thread_local! { static RUNNING: RefCell<InterruptFlag> = RefCell::default();
}

/// The address of the connection's `ClientContext`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Caller(usize);

impl Caller {
    /// # Safety
    /// `context` must be live. It is destroyed.
    pub(super) unsafe fn of(mut context: ffi::duckdb_client_context) -> Self {
        // SAFETY: the handle points to an object whose only member is a reference.
        unsafe {
            let address = context.cast::<usize>().read();
            ffi::duckdb_destroy_client_context(&mut context);
            Self(address)
        }
    }

    /// Runs a call, during which `InterruptFlag::of_running_call` gives this caller's flag.
    ///
    /// # Safety
    /// The caller's connection must stay open until this returns.
    pub(super) unsafe fn serve<T>(self, call: impl FnOnce() -> T) -> T {
        struct Ending(InterruptFlag);
        impl Drop for Ending {
            fn drop(&mut self) {
                *lock(&RUNNING.replace(self.0.clone()).0) = None;
            }
        }
        let flag = InterruptFlag(Arc::new(Mutex::new(FLAG_OFFSET.get().map(|offset| self.0 + offset))));
        let _ending = Ending(RUNNING.replace(flag));
        call()
    }
}

/// Holds the flag's address for as long as the call runs.
#[derive(Clone, Default)]
pub(super) struct InterruptFlag(Arc<Mutex<Option<usize>>>);

impl InterruptFlag {
    pub fn of_running_call() -> Self {
        RUNNING.with_borrow(Self::clone)
    }

    pub fn is_set(&self) -> bool {
        // SAFETY: the byte is an atomic of an open connection, and the lock keeps the call from ending meanwhile.
        lock(&self.0).is_some_and(|address| unsafe { AtomicU8::from_ptr(address as *mut u8) }.load(Relaxed) == 1)
    }
}

/// The address of a connection's `ClientContext`, if both of its handles start with the same one.
///
/// # Safety
/// `connection` must be open.
pub(super) unsafe fn context_of(connection: ffi::duckdb_connection) -> Option<usize> {
    // SAFETY: the handle points to an object that is larger than an address.
    unsafe {
        let mut context = std::ptr::null_mut();
        ffi::duckdb_connection_get_client_context(connection, &mut context);
        Some(Caller::of(context).0).filter(|address| *address == connection.cast::<usize>().read())
    }
}

/// # Safety
/// `connection` must be open and idle, and `context` its own. It is left interrupted.
pub(super) unsafe fn find_interrupt_flag(connection: ffi::duckdb_connection, context: usize) {
    const SEARCHED_BYTES: usize = 64;
    // SAFETY: the object is many times larger than the bytes that are read.
    let (before, after) = unsafe {
        let read =
            || -> [u8; SEARCHED_BYTES] { std::array::from_fn(|at| (context as *const u8).add(at).read_volatile()) };
        let before = read();
        ffi::duckdb_interrupt(connection);
        (before, read())
    };
    let changed: Vec<usize> = (0..SEARCHED_BYTES).filter(|at| before[*at] != after[*at]).collect();
    if let [offset] = changed[..]
        && (before[offset], after[offset]) == (0, 1)
    {
        FLAG_OFFSET.get_or_init(|| offset);
    }
}
