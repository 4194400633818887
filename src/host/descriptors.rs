//! How many files and sockets the process may have open, and whether it has run out.

use std::io;

/// The soft limit. It belongs to the host program, so it is never raised here.
#[cfg(unix)]
pub fn limit() -> Option<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call fills in a plain struct.
    (unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) } == 0).then_some(limit.rlim_cur)
}

#[cfg(not(unix))]
pub fn limit() -> Option<u64> {
    None
}

/// Whether the error says that this machine is short of descriptors, memory or disk space.
pub fn is_shortage(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, OutOfMemory, QuotaExceeded, StorageFull};
    matches!(error.kind(), FileTooLarge | OutOfMemory | QuotaExceeded | StorageFull)
        || (cfg!(unix) && matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS)))
}

/// The error that opening one more descriptor gives, if none is left.
pub fn exhaustion() -> Option<io::Error> {
    std::fs::File::open("/dev/null").err().filter(is_shortage)
}
