//! Notices Ctrl-C or a client's `interrupt()` during a waiting call. DuckDB itself sees them only between chunks of rows.

use super::caller::InterruptFlag;
use crate::locks::lock;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

const POLL: std::time::Duration = std::time::Duration::from_millis(20);

static INTERRUPTS: AtomicU64 = AtomicU64::new(0);
/// How many calls are listening, and the handler to put back after the last.
static LISTENERS: Mutex<(usize, Option<platform::Previous>)> = Mutex::new((0, None));

/// Listens for as long as it lives. The host's own handler still runs.
pub struct Interrupt {
    seen: u64,
    flag: InterruptFlag,
}

impl Interrupt {
    pub fn listen() -> Self {
        let mut listeners = lock(&LISTENERS);
        let seen = INTERRUPTS.load(Ordering::SeqCst);
        if listeners.0 == 0 {
            listeners.1 = platform::install();
        }
        listeners.0 += 1;
        Self { seen, flag: InterruptFlag::of_running_call() }
    }

    pub fn has_come(&self) -> bool {
        self.is_signalled() || self.flag.is_set()
    }

    fn is_signalled(&self) -> bool {
        INTERRUPTS.load(Ordering::SeqCst) != self.seen
    }
}

/// Waits for `work`, in a call that is no job. Ctrl-C ends it.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let interrupt = Interrupt::listen();
    let interrupted = async {
        while !interrupt.has_come() {
            tokio::time::sleep(POLL).await;
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        tokio::select! {
            outcome = work => outcome,
            () = interrupted => anyhow::bail!("interrupted"),
        }
    });
    runtime.block_on(crate::cleanup::finish());
    // A DNS lookup cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    outcome
}

/// Runs `work`, and interrupts its queries from the moment that `should_stop` holds.
pub fn stopping_when<T>(db: &duckdb::Connection, should_stop: impl Fn() -> bool + Send, work: impl FnOnce() -> T) -> T {
    let (handle, (working, ended)) = (db.interrupt_handle(), crossbeam_channel::bounded::<()>(0));
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(POLL).is_err_and(|why| why.is_timeout()) {
                if should_stop() {
                    handle.interrupt();
                }
            }
        });
        let _working = working;
        work()
    })
}

impl Drop for Interrupt {
    fn drop(&mut self) {
        let mut listeners = lock(&LISTENERS);
        listeners.0 -= 1;
        if listeners.0 == 0
            && let Some(previous) = listeners.1.take()
        {
            platform::restore(previous, self.is_signalled());
        }
    }
}

#[cfg(unix)]
mod platform {
    use super::INTERRUPTS;
    use libc::{SA_SIGINFO, SIG_DFL, SIG_IGN, SIGINT, c_int, c_void, sigaction, siginfo_t};
    use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
    use std::{mem, ptr};

    pub type Previous = sigaction;
    type Plain = extern "C" fn(c_int);
    type WithInfo = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

    static NEXT: AtomicUsize = AtomicUsize::new(SIG_DFL);
    static NEXT_TAKES_INFO: AtomicBool = AtomicBool::new(false);

    extern "C" fn on_interrupt(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
        INTERRUPTS.fetch_add(1, SeqCst);
        // SAFETY: the address is the handler that the system had, and its flags say which kind it is.
        unsafe {
            match NEXT.load(SeqCst) {
                SIG_DFL => {}
                next if NEXT_TAKES_INFO.load(SeqCst) => mem::transmute::<usize, WithInfo>(next)(signal, info, context),
                next => mem::transmute::<usize, Plain>(next)(signal),
            }
        }
    }

    pub fn install() -> Option<Previous> {
        // SAFETY: all zeros is a valid `sigaction`, and the handler touches only atomics.
        unsafe {
            let mut previous: sigaction = mem::zeroed();
            if sigaction(SIGINT, ptr::null(), &mut previous) != 0 || previous.sa_sigaction == SIG_IGN {
                return None;
            }
            NEXT.store(previous.sa_sigaction, SeqCst);
            NEXT_TAKES_INFO.store(previous.sa_flags & SA_SIGINFO != 0, SeqCst);
            let mut ours = previous;
            ours.sa_sigaction = on_interrupt as WithInfo as usize;
            ours.sa_flags |= SA_SIGINFO;
            (sigaction(SIGINT, &ours, ptr::null_mut()) == 0).then_some(previous)
        }
    }

    pub fn restore(previous: Previous, was_interrupted: bool) {
        // SAFETY: `previous` is what the system gave in `install`.
        unsafe {
            sigaction(SIGINT, &previous, ptr::null_mut());
            // A host with no handler meant to die. It was only kept alive to store what it held.
            if was_interrupted && previous.sa_sigaction == SIG_DFL {
                libc::raise(SIGINT);
            }
        }
    }
}

#[cfg(not(unix))]
mod platform {
    pub enum Previous {}

    pub fn install() -> Option<Previous> {
        None
    }

    pub fn restore(_: Previous, _: bool) {}
}
