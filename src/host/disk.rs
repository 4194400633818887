//! How much a file can still grow.

use std::path::Path;

/// The lesser of the disk's free space and what the process's file size limit leaves, where that can be told.
#[cfg(unix)]
pub fn room_for(file: &Path) -> Option<u64> {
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
pub fn room_for(_: &Path) -> Option<u64> {
    None
}
