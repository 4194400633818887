//! The command `skywatch`: runs DuckDB with the extension as a service, and talks to that service.

mod demo;
mod duckdb;
mod health;
mod http;
mod listener;
mod log;
mod memory;
mod os;
mod prompt;
mod query;
mod service;
mod session;
mod socket;
mod startup;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use duckdb::DuckDb;
use service::Mode;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

const EXAMPLES: &str = "Examples:
  skywatch demo
  WSS_URL=skywatch.blue skywatch run
  skywatch query \"FROM skywatch_jobs()\"

Settings come from the environment and from .env in the working folder.";

/// Follows Bluesky labelers into DuckDB, runs moderation rules, and serves labels.
#[derive(Parser)]
#[command(name = "skywatch", version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Runs every job that the settings name, until it is stopped (the default)
    Run {
        /// Gives DuckDB's own prompt while they run, in place of a service
        #[arg(long)]
        prompt: bool,
    },
    /// Only captures WSS_URL and publishes, and exits 1 if no labeler can be reached
    Capture,
    /// Runs SQL in the running service, or gives a prompt
    #[command(override_usage = "skywatch query [OPTIONS] [SQL]", after_help = query::OPTIONS)]
    Query {
        #[arg(allow_hyphen_values = true, trailing_var_arg = true, hide = true)]
        words: Vec<String>,
    },
    /// Starts DuckDB with these arguments and the extension loaded
    #[command(disable_help_flag = true)]
    Shell {
        #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
        arguments: Vec<OsString>,
    },
    /// Exits 0 if the service is healthy, and otherwise says why not
    Health,
    /// Has the running service copy its database to a file
    Backup {
        file: PathBuf,
        /// Replaces the file if it exists
        #[arg(long)]
        overwrite: bool,
    },
    /// Shows what skywatch does, on a simulated network with synthetic posts
    Demo {
        /// A new file in which to keep the demo's database
        file: Option<PathBuf>,
    },
}

fn main() -> ExitCode {
    let command = match Arguments::try_parse() {
        Ok(Arguments { command }) => command.unwrap_or(Command::Run { prompt: false }),
        Err(help) if !help.use_stderr() => help.exit(),
        Err(error) => {
            eprint!("{error}\n{}", Arguments::command().render_help());
            return ExitCode::FAILURE;
        }
    };
    let is_service = matches!(command, Command::Run { prompt: false } | Command::Capture);
    match execute(command) {
        Ok(true) => return ExitCode::SUCCESS,
        Ok(false) => {}
        Err(error) if is_service => log::write("error", &format!("{error:#}")),
        Err(error) => eprintln!("skywatch: {error:#}"),
    }
    ExitCode::FAILURE
}

/// Returns whether it succeeded. If not, it has said why.
fn execute(command: Command) -> Result<bool> {
    let duckdb = DuckDb::locate()?;
    match command {
        Command::Run { prompt: false } => service::run(&duckdb, Mode::Run).map(|()| true),
        Command::Run { prompt: true } => Err(service::run_with_prompt(&duckdb)?),
        Command::Capture => service::run(&duckdb, Mode::Capture).map(|()| true),
        Command::Query { words } => query::run(&duckdb, &words),
        Command::Shell { arguments } => Err(duckdb::replace_process(duckdb.with_extension().args(arguments))),
        Command::Health => health::check(&duckdb).map(|word| println!("{word}")).map(|()| true),
        Command::Backup { file, overwrite } => query::back_up(&duckdb, &file, overwrite),
        Command::Demo { file } => demo::show(&duckdb, file),
    }
}
