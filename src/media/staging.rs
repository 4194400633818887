//! Removes what a kill leaves of a local write. `object_store` writes to `<name>#1`, or the next free number, and renames.

use std::io::{self, ErrorKind};
use std::path::Path;

/// Writes that have ended leave gaps in the numbers, but only as many as ran at once.
const LONGEST_GAP: usize = 8;

pub fn is_staging_name(name: &str) -> bool {
    name.rsplit_once('#').is_some_and(|(_, number)| !number.is_empty() && number.bytes().all(|b| b.is_ascii_digit()))
}

/// Tries the names in turn, since a folder of blobs is too large to list.
pub fn remove_leftovers(file: &Path) -> io::Result<()> {
    let (mut number, mut gap) = (0, 0);
    while gap < LONGEST_GAP {
        number += 1;
        let mut leftover = file.as_os_str().to_owned();
        leftover.push(format!("#{number}"));
        match std::fs::remove_file(leftover) {
            Ok(()) => gap = 0,
            Err(why) if why.kind() == ErrorKind::NotFound => gap += 1,
            Err(why) => return Err(why),
        }
    }
    Ok(())
}
