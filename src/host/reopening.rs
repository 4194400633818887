//! Tells a client that closed the database and opened it again from a pool that replaced its connection.
//!
//! From 2.0 on both leave the same instance with one new connection, within a tenth of a millisecond. They differ
//! only in whether the user had another connection when the new one opened, and only DuckDB's C++ class
//! `ExtensionCallback` is told of that moment. Where it cannot be reached, both count as a database that stayed open.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

thread_local! { static IS_COMMITTING: Cell<bool> = const { Cell::new(false) };
}

#[derive(Default)]
pub struct Reopening(AtomicBool);

impl Reopening {
    /// Whether the database was reopened since this was last asked.
    pub(super) fn take(&self) -> bool {
        self.0.swap(false, SeqCst)
    }
}

/// Runs a commit or a checkpoint. DuckDB opens a connection for the length of a checkpoint, which is not the user's.
pub fn committing<T>(work: impl FnOnce() -> T) -> T {
    IS_COMMITTING.set(true);
    let outcome = work();
    IS_COMMITTING.set(false);
    outcome
}

#[cfg(unix)]
pub(super) use callback::listen;

#[cfg(not(unix))]
pub(super) unsafe fn listen(_: usize, _: std::sync::Arc<Reopening>) {}

#[cfg(unix)]
mod callback {
    use super::super::pool::ALL_CONNECTIONS;
    use super::{IS_COMMITTING, Reopening};
    use libduckdb_sys::v1 as ffi;
    use std::ffi::CStr;
    use std::mem::transmute;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    /// The versions whose class is known to have the methods below.
    const VERSIONS: &[u8] = b"v2.0.";
    const SYMBOLS: [&CStr; 4] = [
        c"_ZN6duckdb17ConnectionManager3GetERNS_13ClientContextE",
        c"_ZNK6duckdb17ConnectionManager18GetConnectionCountEv",
        c"_ZN6duckdb8DBConfig9GetConfigERNS_13ClientContextE",
        c"_ZN6duckdb17ExtensionCallback8RegisterERNS_8DBConfigENS_10shared_ptrIS0_Lb1EEE",
    ];

    type Method = extern "C" fn(&Callback);
    /// From the address of one of DuckDB's objects to that of another, or to a count.
    type Getter = unsafe extern "C" fn(usize) -> usize;
    /// It takes a `shared_ptr`: the object, and the block that counts its owners.
    type Register = unsafe extern "C" fn(usize, *mut [usize; 2]);

    /// Two destructors, `OnConnectionOpened` and `OnConnectionClosed`. The rest are notices that return nothing.
    static METHODS: [Method; 32] = {
        let mut methods = [ignore as Method; 32];
        (methods[2], methods[3]) = (on_opened, on_closed);
        methods
    };

    #[repr(C)]
    struct Callback {
        methods: &'static [Method; 32],
        manager: usize,
        count: Getter,
        checkpoints: AtomicUsize,
        reopening: Arc<Reopening>,
    }

    extern "C" fn ignore(_: &Callback) {}

    /// DuckDB calls this under its lock on the connections, before it counts the new one.
    extern "C" fn on_opened(this: &Callback) {
        // SAFETY: it is the manager that is calling, and the getter reads an atomic.
        let open = unsafe { (this.count)(this.manager) };
        if IS_COMMITTING.get() {
            this.checkpoints.fetch_add(1, SeqCst);
        } else if open <= ALL_CONNECTIONS + this.checkpoints.load(SeqCst) {
            this.reopening.0.store(true, SeqCst);
        }
    }

    extern "C" fn on_closed(this: &Callback) {
        if IS_COMMITTING.get() {
            let _ = this.checkpoints.fetch_update(SeqCst, SeqCst, |open| open.checked_sub(1));
        }
    }

    /// # Safety
    /// `context` must be the address of an open connection's `ClientContext`.
    pub unsafe fn listen(context: usize, reopening: Arc<Reopening>) {
        // SAFETY: a symbol's name fixes its parameters. The callback is never freed, and a `shared_ptr` with no
        // owners never tries to.
        unsafe {
            // The text lies in DuckDB's library, and so leads to it.
            let (version, mut found) = (ffi::duckdb_library_version(), std::mem::zeroed::<libc::Dl_info>());
            if !CStr::from_ptr(version).to_bytes().starts_with(VERSIONS)
                || libc::dladdr(version.cast(), &mut found) == 0
            {
                return;
            }
            let library = libc::dlopen(found.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD);
            if library.is_null() {
                return;
            }
            let addresses = SYMBOLS.map(|name| libc::dlsym(library, name.as_ptr()) as usize);
            libc::dlclose(library);
            if addresses.contains(&0) {
                return;
            }
            let [manager_of, count, config_of] = [0, 1, 2].map(|index| transmute::<usize, Getter>(addresses[index]));
            let (manager, checkpoints) = (manager_of(context), AtomicUsize::new(0));
            let callback =
                Box::into_raw(Box::new(Callback { methods: &METHODS, manager, count, checkpoints, reopening }));
            transmute::<usize, Register>(addresses[3])(config_of(context), &mut [callback as usize, 0]);
        }
    }
}
