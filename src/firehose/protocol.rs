//! What differs between a relay's firehose and Jetstream. Listening, batching and storing are the same for both.

use super::chunk::{Chunk, Position};
use super::state::Watch;
use crate::atproto::datetime::Time;
use crate::net::Fault;
use crate::net::stream::Socket;
use bytes::Bytes;
use std::time::Duration;

/// An event this recent counts as live.
pub const RECENT: Duration = Duration::from_secs(10);
/// Hosts keep their events for a day or more.
pub const SURELY_KEPT: Duration = Duration::from_secs(3600);

/// Reads the frames that arrived together, off the network threads.
pub type Decoder<M> = Box<dyn FnOnce(Vec<Bytes>) -> Vec<M> + Send>;

/// A wire format, and the position in it. It lasts from one connection to the next.
pub trait Protocol: Send + Sync + 'static {
    type Message: Send + 'static;

    /// Opens a connection at the present position.
    fn connect(&mut self, watch: &Watch) -> impl Future<Output = Result<Socket, Fault>> + Send;

    fn position(&self) -> Position;

    /// Gives a live start that has brought nothing yet a time to resume from.
    fn resume_from(&mut self, time: Time);

    fn decoder(&self) -> Decoder<Self::Message>;

    /// Moves the position on, and leaves out repeats. Also returns the error that ends the connection, if one came.
    fn digest(&mut self, watch: &Watch, messages: Vec<Self::Message>) -> (Chunk, Result<(), Fault>);

    /// Whether the connection was opened for other events than are needed now.
    fn must_reconnect(&self, _watch: &Watch) -> bool {
        false
    }
}
