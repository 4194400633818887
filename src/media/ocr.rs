//! Reads the text in an image with the program `tesseract`. That gets only pixels from our own decoder, through a
//! pipe, so it parses no stranger's file and no picture touches the disk.

use super::decode::{Pixel, PixelSink, decode};
use crate::config::Languages;
use anyhow::{Context, Result, bail, ensure};
use std::io::{self, Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

const TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(5);
const MAX_TEXT_BYTES: u64 = 16 << 10;
/// A larger picture is reduced, since Tesseract's time and memory grow with it.
const MOST_PIXELS: usize = 9_000_000;
const LONGEST_SIDE: usize = 16_000;
/// All that the program sees of the environment, which holds secrets.
const PASSED_ON: [&str; 4] = ["PATH", "TESSDATA_PREFIX", "LD_LIBRARY_PATH", "SYSTEMROOT"];
const NOT_INSTALLED: &str =
    "SKYWATCH_OCR is set, but the program tesseract is not on the PATH; install it, as with apt install tesseract-ocr";

/// Fails unless Tesseract is installed with these languages. It would pass over a missing one among several.
pub fn check(languages: Languages, is_stopped: &dyn Fn() -> bool) -> Result<()> {
    let listing = run(tesseract()?.arg("--list-langs"), Vec::new(), TIMEOUT, is_stopped)?;
    let installed = Vec::from_iter(listing.lines().skip(1).map(str::trim));
    match languages.as_str().split('+').find(|name| !installed.contains(name)) {
        None => Ok(()),
        Some(name) => bail!(
            "SKYWATCH_OCR names the language {name}, which Tesseract does not have; install it, or use one of: {}",
            installed.join(", ")
        ),
    }
}

/// The lines of text in an image file. It blocks until the program has ended.
pub fn read_text(bytes: &[u8], languages: Languages, is_stopped: &dyn Fn() -> bool) -> Result<String> {
    let picture = decode::<Grey>(bytes)?.file;
    let text = run(tesseract()?.args(["stdin", "stdout", "-l", languages.as_str()]), picture, TIMEOUT, is_stopped)?;
    Ok(tidy(&text))
}

/// Without control characters and blank lines.
fn tidy(text: &str) -> String {
    let lines = text.lines().map(|line| line.replace(char::is_control, " ").trim().to_owned());
    Vec::from_iter(lines.filter(|line| !line.is_empty())).join("\n")
}

fn tesseract() -> Result<Command> {
    // Given a bare name, `Command` would fork the whole of DuckDB to look for it.
    let path = env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
    let name = format!("tesseract{}", env::consts::EXE_SUFFIX);
    let mut files = env::split_paths(&path).filter(|folder| folder.is_absolute()).map(|folder| folder.join(&name));
    let mut command = Command::new(files.find(|file| file.is_file()).context(NOT_INSTALLED)?);
    command.env_clear().envs(PASSED_ON.into_iter().filter_map(|name| Some((name, env::var_os(name)?))));
    // Several run side by side, and its own threads would only get in each other's way.
    command.env("OMP_THREAD_LIMIT", "1");
    // Ctrl-C at the prompt must not end the reading of a job that runs on.
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(&mut command, 0);
    Ok(command)
}

/// A process that ends when this is dropped.
struct Running(Child);

impl Running {
    fn wait(mut self, timeout: Duration, is_stopped: &dyn Fn() -> bool) -> Result<ExitStatus> {
        let began = Instant::now();
        loop {
            if let Some(status) = self.0.try_wait()? {
                return Ok(status);
            }
            ensure!(!is_stopped(), "interrupted");
            ensure!(began.elapsed() < timeout, "tesseract took over {} seconds", timeout.as_secs());
            thread::sleep(POLL);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Returns the start of what the program has written.
fn run(command: &mut Command, input: Vec<u8>, timeout: Duration, is_stopped: &dyn Fn() -> bool) -> Result<String> {
    // We hold the reading end too, since a write to a pipe with no reader would kill DuckDB's CLI with SIGPIPE.
    let (mut unread, mut feed) = io::pipe()?;
    command.stdin(unread.try_clone()?).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut running = Running(command.spawn().context("tesseract cannot be run")?);
    let mut stdout = running.0.stdout.take().context("tesseract has no output")?;
    let (done, output) = crossbeam_channel::bounded(1);
    thread::Builder::new().spawn(move || {
        let mut text = Vec::new();
        let kept = Read::take(&mut stdout, MAX_TEXT_BYTES).read_to_end(&mut text);
        let _ = done.send(kept.and_then(|_| io::copy(&mut stdout, &mut io::sink())).map(|_| text));
    })?;
    let feeder = thread::Builder::new().spawn(move || feed.write_all(&input))?;
    let status = running.wait(timeout, is_stopped);
    if !feeder.is_finished() {
        io::copy(&mut unread, &mut io::sink())?;
    }
    let status = status?;
    ensure!(status.success(), "tesseract failed ({status})");
    let text = output.recv_timeout(timeout).context("the output of tesseract did not end")??;
    Ok(String::from_utf8_lossy(&text).into_owned())
}

/// Makes a PGM file, in which each pixel is the mean of a square of `step` by `step`.
struct Grey {
    file: Vec<u8>,
    width: usize,
    step: usize,
    rows_left: usize,
    /// Of the rows that are not yet in the file, and how many those are.
    sums: Vec<usize>,
    summed: usize,
}

fn luma(pixel: &Pixel) -> usize {
    (77 * usize::from(pixel[0]) + 150 * usize::from(pixel[1]) + 29 * usize::from(pixel[2])) >> 8
}

impl PixelSink for Grey {
    fn new(width: usize, height: usize) -> Self {
        let mut step = width.max(height).div_ceil(LONGEST_SIDE);
        while width.div_ceil(step) * height.div_ceil(step) > MOST_PIXELS {
            step += 1;
        }
        let (columns, rows) = (width.div_ceil(step), height.div_ceil(step));
        let file = format!("P5\n{columns} {rows}\n255\n").into_bytes();
        Self { file, width, step, rows_left: height, sums: vec![0; columns], summed: 0 }
    }

    fn rows(&mut self, pixels: &[Pixel]) {
        for row in pixels.chunks_exact(self.width) {
            for (sum, block) in self.sums.iter_mut().zip(row.chunks(self.step)) {
                *sum += block.iter().map(luma).sum::<usize>() / block.len();
            }
            self.summed += 1;
            self.rows_left -= 1;
            if self.summed == self.step || self.rows_left == 0 {
                let count = std::mem::take(&mut self.summed);
                self.file.extend(self.sums.iter_mut().map(|sum| (std::mem::take(sum) / count) as u8));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_picture_keeps_its_size() {
        let mut grey = Grey::new(2, 1);
        grey.rows(&[[255, 255, 255, 0], [0, 0, 0, 255]]);
        assert_eq!(grey.file, b"P5\n2 1\n255\n\xff\0");
    }

    #[test]
    fn a_large_picture_is_reduced_with_its_odd_edges() {
        let (mut grey, header) = (Grey::new(16_001, 3), b"P5\n8001 2\n255\n");
        grey.rows(&vec![[200; 4]; 16_001 * 3]);
        assert_eq!(grey.file, [header.to_vec(), vec![200; 8001 * 2]].concat());
        assert_eq!(Grey::new(8000, 8000).step, 3);
    }

    #[test]
    fn blank_lines_and_control_characters_go() {
        assert_eq!(tidy(" free\0coins \n\n\ntoday\n\x0c"), "free coins\ntoday");
    }

    #[test]
    #[cfg(unix)]
    fn the_output_and_the_time_are_bounded_and_unread_input_does_no_harm() {
        let (input, short) = (|| vec![b'a'; 1 << 20], Duration::from_millis(50));
        let text = run(&mut Command::new("cat"), input(), TIMEOUT, &|| false).unwrap();
        assert_eq!(text.len() as u64, MAX_TEXT_BYTES);
        for (program, timeout, is_stopped, words) in [
            ("false", TIMEOUT, false, "failed"),
            ("sleep", short, false, "took over"),
            ("sleep", TIMEOUT, true, "interrupted"),
        ] {
            let error = run(Command::new(program).arg("60"), input(), timeout, &|| is_stopped).unwrap_err();
            assert!(error.to_string().contains(words), "{error}");
        }
    }
}
