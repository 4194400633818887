//! The one DuckDB CLI that has the database open.
//!
//! With `-interactive` and `-bail`, an error or an interrupt ends the file that is being read, but not the CLI. So every
//! batch of statements is a file, and a mark that is printed at its end shows that all of it ran.

use crate::duckdb::cannot_start;
use crate::{log, os};
use anyhow::{Result, anyhow};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use std::fs;
use std::io::{BufRead, BufReader, PipeReader, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(20);
/// An interrupt that comes just before a statement is lost, but the third in a row would end the CLI.
const INTERRUPT_AFTER: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(1100)];
const SETUP: [&str; 6] = [
    ".startup_text none",
    ".prompt '' ''",
    ".highlight_errors off",
    ".highlight_results off",
    ".pager off",
    ".maxrows -1",
];

pub struct Session {
    duckdb: Child,
    /// What DuckDB says, apart from the extension's log.
    said: Receiver<String>,
    folder: PathBuf,
    mark: String,
    /// From then on DuckDB is killed. What it has committed is safe in its log.
    pub deadline: Option<Instant>,
}

/// What became of a batch.
pub struct Outcome {
    pub has_succeeded: bool,
    /// Errors and warnings.
    pub said: String,
}

/// Is asked all the while that a batch runs. It may set the session's deadline.
pub type ShouldGiveUp<'a> = &'a dyn Fn(&mut Session) -> bool;

/// An argument of a dot command.
pub fn argument(path: &Path) -> String {
    format!("\"{}\"", path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

impl Session {
    /// Keeps its files in `folder`, which must be private.
    pub fn open(mut command: Command, database: &Path, folder: &Path) -> Result<Self> {
        let (output, to_output) = std::io::pipe()?;
        command.args(["-no-init", "-interactive", "-bail"]).args(SETUP.iter().flat_map(|line| ["-cmd", line]));
        // No history can be written there. As root, DuckDB would make /dev/null private, as it does any history file.
        command.arg(database).env("DUCKDB_HISTORY", folder.join("absent/history"));
        // In a group of its own, so that Ctrl-C on a terminal reaches this process alone.
        command.stdin(Stdio::piped()).stdout(to_output.try_clone()?).stderr(to_output).process_group(0);
        let duckdb = os::end_with_parent(&mut command).spawn().map_err(|error| cannot_start(&command, &error))?;
        let (to_said, said) = mpsc::channel();
        std::thread::spawn(move || relay(output, &to_said));
        let mark = format!("skywatch-{:x}", fastrand::u128(..));
        Ok(Self { duckdb, said, folder: folder.to_owned(), mark, deadline: None })
    }

    pub fn is_alive(&mut self) -> bool {
        if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
            let _ = self.duckdb.kill();
        }
        matches!(self.duckdb.try_wait(), Ok(None))
    }

    /// Runs lines of SQL and dot commands, and writes their results to `result`.
    pub fn run(&mut self, lines: &str, result: &Path, should_give_up: ShouldGiveUp) -> Result<Outcome> {
        let (batch, succeeded, ended) =
            (self.folder.join("batch"), format!("{}-succeeded", self.mark), format!("{}-ended", self.mark));
        fs::write(result, "")?;
        fs::write(&batch, format!(".output {}\n{lines}\n.output\n.print {succeeded}\n", argument(result)))?;
        if let Some(input) = &mut self.duckdb.stdin {
            // If it has ended, its last words say why.
            let _ = input.write_all(format!(".read {}\n.output\n.print {ended}\n", argument(&batch)).as_bytes());
        }
        let mut outcome = Outcome { has_succeeded: false, said: String::new() };
        let (mut given_up_at, mut interrupts) = (None, INTERRUPT_AFTER.iter().peekable());
        loop {
            match self.said.recv_timeout(POLL) {
                Ok(line) if line.trim_end().ends_with(&succeeded) => outcome.has_succeeded = true,
                Ok(line) if line.trim_end().ends_with(&ended) => return Ok(outcome),
                Ok(line) => outcome.said += &line,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    let status = self.duckdb.wait()?;
                    return Err(anyhow!("DuckDB has ended ({status}): {}", outcome.said.trim()));
                }
            }
            if should_give_up(self) && self.is_alive() {
                let waited = given_up_at.get_or_insert_with(Instant::now).elapsed();
                if interrupts.next_if(|after| waited >= **after).is_some() {
                    let _ = kill(Pid::from_raw(self.duckdb.id() as i32), Signal::SIGINT);
                }
            }
        }
    }

    /// Runs statements, and returns their rows.
    pub fn rows(&mut self, statements: &[impl AsRef<str>], should_give_up: ShouldGiveUp) -> Result<Vec<Value>> {
        let lines: String = statements.iter().map(|statement| format!("\n{};", statement.as_ref())).collect();
        let result = self.folder.join("rows");
        match self.run(&format!(".mode jsonlines{lines}"), &result, should_give_up)? {
            Outcome { has_succeeded: false, said } => {
                Err(anyhow!("{}", said.split("\nLINE ").next().unwrap_or(&said).trim()))
            }
            _ => Ok(serde_json::Deserializer::from_slice(&fs::read(result)?).into_iter().collect::<Result<_, _>>()?),
        }
    }

    /// Ends its input, and waits for it to end and for the last of its log.
    pub fn close(mut self) {
        self.duckdb.stdin = None;
        while self.is_alive() {
            std::thread::sleep(POLL / 2);
        }
        while self.said.recv_timeout(POLL * 10).is_ok() {}
    }
}

fn relay(output: PipeReader, said: &Sender<String>) {
    for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        let rest = match log::Line::at_end_of(&line) {
            Some((before, logged)) => {
                logged.write();
                before.to_owned()
            }
            None => format!("{line}\n"),
        };
        let _ = said.send(rest);
    }
}
