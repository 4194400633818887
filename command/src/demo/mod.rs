//! `skywatch demo`: from a labeler's posts to a rule, a label of our own and an appeal, on a simulated network.

mod pictures;
mod practice;
mod world;

use crate::duckdb::{DuckDb, cannot_start, literal, path_literal, resolve};
use crate::session::Session;
use crate::{memory, prompt, startup};
use anyhow::{Context, Result, ensure};
use practice::Practice;
use std::fs::Permissions;
use std::io::{IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use world::World;

const IDLE: &str = "until_idle := INTERVAL '1 second'";
const APPEALS: &str = "query := 'SELECT subject FROM reports WHERE is_appeal'";
const LEAST_MEMORY: u64 = 256 << 20;

/// Leaves a prompt on a terminal. Returns whether that ended well.
pub fn show(duckdb: &DuckDb, file: Option<PathBuf>) -> Result<bool> {
    let scratch =
        tempfile::Builder::new().prefix("skywatch-demo-").permissions(Permissions::from_mode(0o700)).tempdir()?;
    let database = resolve(&file.unwrap_or_else(|| scratch.path().join("demo.duckdb")))?;
    ensure!(!database.exists(), "{} exists already; give the demo a new file", database.display());
    std::fs::create_dir_all(database.parent().unwrap_or(&database))
        .with_context(|| format!("cannot write to {}", database.display()))?;
    let interrupted = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::clone(&interrupted))?;

    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let world = runtime.block_on(async { World::new() })?;
    let has_prompt = std::io::stdin().is_terminal() && std::io::stdout().is_terminal();
    let practice = has_prompt.then(|| runtime.block_on(async { Practice::new(&world) }));
    let command = || {
        let mut command = duckdb.command();
        isolate(&mut command).envs(world.settings()).env("BLOB_STORAGE_PATH", scratch.path().join("blobs"));
        command
    };
    let setup = startup::statements(duckdb, &database, memory::available().map_or(LEAST_MEMORY, |bytes| bytes / 2));
    let session = Session::open(command(), &database, scratch.path())?;
    let mut tour = Tour { session, scratch: scratch.path(), interrupted: &interrupted };
    let outcome = tour
        .unseen(&setup)
        .and_then(|()| tour.capture(&world))
        .and_then(|()| tour.label(&world))
        .and_then(|()| practice.iter().try_for_each(|practice| tour.leave_reports(&world, practice)))
        .and_then(|()| tour.unseen(&["CALL skywatch_stop()"]));
    tour.session.close();
    outcome?;
    let Some(practice) = practice else { return Ok(true) };
    let steps = [setup, practice.variables, vec!["CALL skywatch_serve()".into()]].concat();
    let mut shell = prompt::of_duckdb(command(), &database, &steps, &[]);
    Ok(shell.status().map_err(|error| cannot_start(&shell, &error))?.success())
}

/// No real login, key or webhook may reach the demo, from the environment or from `.env`.
fn isolate(command: &mut Command) -> &mut Command {
    let harmless = ["HOME", "PATH", "TERM", "LANG", "TMPDIR", "LD_LIBRARY_PATH"];
    let kept = harmless.into_iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
    command.env_clear().envs(kept).env("SKYWATCH_ENV_FILE", "/dev/null").env("LOG_LEVEL", "error")
}

fn say(text: &str) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "\n{text}")?)
}

struct Tour<'a> {
    session: Session,
    scratch: &'a Path,
    interrupted: &'a AtomicBool,
}

impl Tour<'_> {
    fn capture(&mut self, world: &World) -> Result<()> {
        say(
            "This is a demo on a simulated network. Its accounts and posts are synthetic.\nFirst skywatch follows a labeler, and fetches what it has labeled.",
        )?;
        self.step(&format!("CALL skywatch_capture({}, {IDLE})", literal(world.labeler)))?;
        self.query("FROM labeled_posts_brief ORDER BY text")?;
        say("Images are hashed and not kept. Copies of one picture have like hashes.")?;
        self.query("SELECT alt, width, phash FROM blobs ORDER BY phash, alt")?;
        say("A rule is SQL. A backtest scores it against the labeler's decisions.")?;
        self.step("CALL skywatch_add_rule('coins', kind := 'post', action := 'label',\n    value := 'spam', condition := $$ text ILIKE '%free coins%' $$)")?;
        self.query("SELECT matched, precision, recall FROM skywatch_backtest('coins')")
    }

    fn label(&mut self, world: &World) -> Result<()> {
        let definitions = self.scratch.join("labels.toml");
        std::fs::write(&definitions, include_str!("../../../examples/labels.toml"))?;
        let setup = format!("CALL skywatch_setup_labeler('http://{}'", world.own_address);
        let declare = format!("CALL skywatch_declare_labels({})", path_literal(&definitions));
        self.unseen(&[format!("{setup})"), format!("{setup}, token := '{}')", world::EMAILED_TOKEN), declare])?;
        let joke = world.post_joke();

        say("Now the rule goes live on the firehose, and a labeler of our own serves its labels.")?;
        self.step("CALL skywatch_serve()")?;
        self.step("CALL skywatch_alter_rule('coins', mode := 'live')")?;
        self.step(&format!(
            "CALL skywatch_watch({}, cursor := 'start',\n    sample := 1, {IDLE})",
            literal(world.firehose())
        ))?;
        self.query("SELECT seq, val, text FROM issued_labels JOIN posts USING (uri) ORDER BY 1")?;

        say("One of the authors appeals, and we take the label back.")?;
        world.appeal(&joke)?;
        self.query("SELECT is_appeal, reason FROM reports")?;
        self.step(&format!("CALL skywatch_act(action := 'unlabel', value := 'spam',\n    {APPEALS})"))?;
        self.step(&format!("CALL skywatch_act(action := 'acknowledge',\n    {APPEALS})"))?;
        self.query("FROM labeled_posts_brief WHERE text ILIKE '%free coins%' ORDER BY text")
    }

    /// Gives the tutorial on labelers a queue to work through.
    fn leave_reports(&mut self, world: &World, practice: &Practice) -> Result<()> {
        self.unseen(&[practice.mistake()])?;
        practice.send_reports(world)?;
        self.unseen(&["CALL skywatch_hydrate()"])
    }

    fn unseen(&mut self, statements: &[impl AsRef<str>]) -> Result<()> {
        ensure!(!self.interrupted.load(SeqCst), "interrupted");
        self.session.rows(statements, &|_| self.interrupted.load(SeqCst)).map(drop)
    }

    /// Shows the statement alone.
    fn step(&mut self, sql: &str) -> Result<()> {
        writeln!(std::io::stdout(), "> {sql};")?;
        self.unseen(&[sql])
    }

    /// Shows the statement and its result.
    fn query(&mut self, sql: &str) -> Result<()> {
        let (lines, result) = (format!(".mode duckbox\n.maxwidth 80\n{sql};"), self.scratch.join("result"));
        let outcome = self.session.run(&lines, &result, &|_| self.interrupted.load(SeqCst))?;
        ensure!(outcome.has_succeeded, "{}", outcome.said.trim());
        Ok(write!(std::io::stdout(), "> {sql};\n{}", std::fs::read_to_string(result)?)?)
    }
}
