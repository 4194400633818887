//! The service's side of the socket. Each caller has threads of its own, so that none can hold up the rest.

use crate::socket::{Answer, Query, Request, send};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

pub struct Listener {
    /// In the order of their coming.
    pub callers: Receiver<Caller>,
    health: Arc<Mutex<Answer>>,
}

/// Waits for the answer to a query.
pub struct Caller {
    pub query: Query,
    stream: UnixStream,
    has_left: Arc<AtomicBool>,
}

impl Listener {
    pub fn start(socket: UnixListener) -> Self {
        let starting = Answer { message: "the capture is starting".into(), ..Answer::default() };
        let ((queue, callers), health) = (mpsc::channel(), Arc::new(Mutex::new(starting)));
        let shared = Arc::clone(&health);
        std::thread::spawn(move || {
            for stream in socket.incoming() {
                let (queue, health) = (queue.clone(), Arc::clone(&shared));
                match stream {
                    Ok(stream) => drop(std::thread::spawn(move || receive(stream, &queue, &health))),
                    // Descriptors are short.
                    Err(_) => std::thread::sleep(Duration::from_millis(100)),
                }
            }
        });
        Self { callers, health }
    }

    pub fn set_health(&self, health: Answer) {
        *self.health.lock().unwrap_or_else(PoisonError::into_inner) = health;
    }
}

fn receive(stream: UnixStream, queue: &Sender<Caller>, health: &Mutex<Answer>) -> std::io::Result<()> {
    let (mut reader, mut line) = (BufReader::new(stream.try_clone()?), String::new());
    reader.read_line(&mut line)?;
    let Request::Query(query) = serde_json::from_str(&line)? else {
        let health = health.lock().unwrap_or_else(PoisonError::into_inner).clone();
        return send(&stream, &health);
    };
    let has_left = Arc::new(AtomicBool::new(false));
    let _ = queue.send(Caller { query, stream, has_left: Arc::clone(&has_left) });
    let _ = reader.read(&mut [0]);
    has_left.store(true, SeqCst);
    Ok(())
}

impl Caller {
    pub fn has_left(&self) -> bool {
        self.has_left.load(SeqCst)
    }

    pub fn answer(mut self, answer: Answer, mut result: File) -> JoinHandle<()> {
        std::thread::spawn(move || {
            let _ = send(&self.stream, &answer).and_then(|()| std::io::copy(&mut result, &mut self.stream));
            let _ = self.stream.shutdown(std::net::Shutdown::Both);
        })
    }
}
