//! Where a service and its callers meet, and what they say to each other.
//!
//! A caller sends a `Request` as a line of JSON, and holds the connection open for as long as it wants the answer.
//! The service sends an `Answer` in the same way, and then the bytes of a query's result.

use crate::duckdb::{DuckDb, path_from_environment};
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

const SOCKET: &str = "socket";

#[derive(Serialize, Deserialize)]
pub enum Request {
    Health,
    Query(Query),
}

#[derive(Serialize, Deserialize)]
pub struct Query {
    pub sql: String,
    /// One of the CLI's modes.
    pub format: String,
    /// The caller's terminal, if the result goes to one.
    pub width: Option<u16>,
    /// Whether a long result is cut short, as at DuckDB's prompt.
    pub is_abridged: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Answer {
    pub is_ok: bool,
    /// Errors and warnings, or why the service is not healthy.
    pub message: String,
    /// The length of the result.
    pub bytes: u64,
    /// The HTTP listener, which knows the health better.
    pub listener: Option<String>,
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// The private folder that has the socket.
pub struct RunFolder(pub PathBuf);

/// Removes the folder when it is dropped.
pub struct Claim {
    folder: PathBuf,
    _lock: File,
}

impl RunFolder {
    /// Beside the database, unless `SKYWATCH_RUN_FOLDER` says otherwise.
    pub fn of(database: impl FnOnce() -> Result<PathBuf>) -> Result<Self> {
        let outer = match path_from_environment("SKYWATCH_RUN_FOLDER") {
            Some(folder) => std::path::absolute(folder)?,
            None => database()?.with_added_extension("run"),
        };
        // The user's folder may be open to others, and hold other files.
        Ok(Self(outer.join("private")))
    }

    pub fn find(duckdb: &DuckDb) -> Result<Self> {
        let hint = "cannot read DB_PATH, by which the service is found; SKYWATCH_RUN_FOLDER=DB_PATH.run finds it too";
        Self::of(|| duckdb.settings().context(hint)?.path("DB_PATH"))
    }

    fn is_ours(&self) -> io::Result<bool> {
        Ok(fs::symlink_metadata(&self.0)?.uid() == nix::unistd::geteuid().as_raw())
    }

    /// A socket's path may have only about a hundred bytes, so it is named from within. No other thread may run yet.
    fn within<T>(&self, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        let path = self.0.join(SOCKET);
        if path.as_os_str().len() < 100 {
            return work(&path);
        }
        let before = std::env::current_dir()?;
        std::env::set_current_dir(&self.0)?;
        let outcome = work(Path::new(SOCKET));
        std::env::set_current_dir(before).and(outcome)
    }

    /// Fails if another service has the folder. A lock, unlike a process id, ends with its process.
    pub fn claim(&self) -> Result<(Claim, UnixListener)> {
        let failure = || format!("cannot use {}; name another folder in SKYWATCH_RUN_FOLDER", self.0.display());
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0).with_context(failure)?;
        ensure!(self.is_ours()?, "{} belongs to another user", self.0.display());
        let lock = File::open(&self.0).with_context(failure)?;
        if let Err(error) = lock.try_lock() {
            let fs::TryLockError::Error(error) = error else {
                bail!("a capture is running here already; ask it with: skywatch query SQL")
            };
            return Err(error).with_context(failure);
        }
        let listen = |socket: &Path| {
            fs::set_permissions(&self.0, Permissions::from_mode(0o700))?;
            // What a killed service has left.
            fs::read_dir(&self.0)?.try_for_each(|entry| fs::remove_file(entry?.path()))?;
            let listener = UnixListener::bind(socket)?;
            fs::set_permissions(socket, Permissions::from_mode(0o600)).map(|()| listener)
        };
        let claim = Claim { folder: self.0.clone(), _lock: lock };
        Ok((claim, self.within(listen).with_context(failure)?))
    }

    /// Sends the request. Dropping the result cancels it.
    pub fn call(&self, request: &Request) -> Result<Call> {
        let connect = || match self.is_ours()? {
            true => self.within(|socket| UnixStream::connect(socket)),
            false => Err(ErrorKind::PermissionDenied.into()),
        };
        let stream = match connect() {
            Ok(stream) => stream,
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("run this as the user that runs the capture")
            }
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => bail!(
                "no capture is running here: nothing answers in {}. Start one with `skywatch run`, or use its DB_PATH",
                self.0.parent().unwrap_or(&self.0).display()
            ),
            Err(error) => return Err(error).context("cannot reach the service"),
        };
        send(&stream, request).context("the capture ended before it answered")?;
        Ok(Call { reader: BufReader::new(stream), line: Vec::new() })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
        let _ =
            self.folder.parent().filter(|outer| outer.extension().is_some_and(|end| end == "run")).map(fs::remove_dir);
    }
}

/// A request that has been sent.
pub struct Call {
    /// After the answer, it gives the result.
    pub reader: BufReader<UnixStream>,
    line: Vec<u8>,
}

impl Call {
    /// `None` if the answer has not come in that time.
    pub fn answer_within(&mut self, time: Duration) -> Result<Option<Answer>> {
        self.reader.get_ref().set_read_timeout(Some(time))?;
        let read = self.reader.read_until(b'\n', &mut self.line);
        self.reader.get_ref().set_read_timeout(None)?;
        match read {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => Ok(None),
            _ => serde_json::from_slice(&self.line).ok().map(Some).context("the capture ended before it answered"),
        }
    }
}
