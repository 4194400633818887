//! Whether a database file has room for a commit or a checkpoint.

use std::io::{Error, ErrorKind};
use std::path::Path;

/// What even a small commit may need, since a checkpoint writes whole blocks.
const SPARE_BYTES: u64 = 4 << 20;
/// A checkpoint writes each table's last row group anew before it frees the old one.
const REWRITTEN_BYTES: u64 = 256 << 20;

/// The size of the write-ahead log.
pub fn log_bytes(file: &Path) -> u64 {
    std::fs::metadata(format!("{}.wal", file.display())).map_or(0, |log| log.len())
}

/// A checkpoint that runs out of space or descriptors invalidates the whole database, so writing stops short of that.
pub fn check_room(file: &Path, added_bytes: u64) -> std::io::Result<()> {
    check_descriptors()?;
    let rewritten = file.metadata().map_or(0, |file| file.len()).min(REWRITTEN_BYTES);
    let needed = SPARE_BYTES + rewritten + log_bytes(file) + 2 * added_bytes;
    let Some(room) = room_for(file).filter(|room| *room < needed) else { return Ok(()) };
    let message = format!(
        "the disk is full: no space left for {} to grow ({} MB free or allowed, {} MB needed)",
        file.display(),
        room >> 20,
        needed.div_ceil(1 << 20)
    );
    Err(Error::new(ErrorKind::StorageFull, message))
}

/// A checkpoint opens a second log. The database's own file is not opened to try: closing it would drop its lock.
fn check_descriptors() -> std::io::Result<()> {
    match std::fs::File::open("/dev/null") {
        Err(error) if cfg!(unix) && matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => Err(error),
        _ => Ok(()),
    }
}

/// The lesser of the disk's free space and what the process's file size limit leaves, where that can be told.
#[cfg(unix)]
fn room_for(file: &Path) -> Option<u64> {
    use std::os::unix::ffi::OsStrExt;
    let path = std::ffi::CString::new(file.as_os_str().as_bytes()).ok()?;
    // SAFETY: both calls fill in a plain struct, for which all zeros is valid.
    let (disk, limit) = unsafe {
        let (mut disk, mut limit): (libc::statvfs, libc::rlimit) = std::mem::zeroed();
        (libc::statvfs(path.as_ptr(), &mut disk) == 0 && libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) == 0)
            .then_some((disk, limit))?
    };
    // Some network file systems report no sizes at all.
    let free = if disk.f_blocks == 0 { u128::MAX } else { u128::from(disk.f_bavail) * u128::from(disk.f_frsize) };
    let allowed = u128::from(limit.rlim_cur).saturating_sub(file.metadata().ok()?.len().into());
    u64::try_from(free.min(allowed)).ok()
}

#[cfg(not(unix))]
fn room_for(_: &Path) -> Option<u64> {
    None
}
