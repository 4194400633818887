//! Cuts oversized WebSocket messages short on their way in.
//!
//! The WebSocket library can only drop the connection at such a message, or at a text message that is not
//! UTF-8, and the server would send it again on every reconnect. Cut short, and always marked as binary,
//! it can be set aside while the stream goes on.

use bytes::{Buf, BytesMut};
use std::io::{self, Cursor};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};

const READ_BYTES: usize = 32 << 10;

/// The rewriting itself, free of I/O.
pub struct Cutter {
    longest: u64,
    /// What the message under way may still have.
    room: u64,
    to_pass: u64,
    to_drop: u64,
}

impl Cutter {
    pub fn new(longest: usize) -> Self {
        Self { longest: longest as u64, room: longest as u64, to_pass: 0, to_drop: 0 }
    }

    /// Moves what it can from `input` to `output`. Only an incomplete header stays behind.
    pub fn cut(&mut self, input: &mut BytesMut, output: &mut BytesMut) -> io::Result<()> {
        while !input.is_empty() {
            if self.to_pass > 0 {
                let count = self.to_pass.min(input.len() as u64);
                output.extend_from_slice(&input[..count as usize]);
                input.advance(count as usize);
                self.to_pass -= count;
            } else if self.to_drop > 0 {
                let count = self.to_drop.min(input.len() as u64);
                input.advance(count as usize);
                self.to_drop -= count;
            } else {
                let mut cursor = Cursor::new(&input[..]);
                let Some((mut header, length)) = FrameHeader::parse(&mut cursor).map_err(io::Error::other)? else {
                    break;
                };
                input.advance(cursor.position() as usize);
                self.to_pass = length;
                if let OpCode::Data(kind) = header.opcode {
                    if kind != Data::Continue {
                        (header.opcode, self.room) = (OpCode::Data(Data::Binary), self.longest);
                    }
                    self.to_pass = length.min(self.room);
                    self.to_drop = length - self.to_pass;
                    self.room -= self.to_pass;
                }
                header.format(self.to_pass, &mut bytes::BufMut::writer(&mut *output)).map_err(io::Error::other)?;
            }
        }
        Ok(())
    }
}

pub struct Truncating<S> {
    inner: S,
    cutter: Cutter,
    input: BytesMut,
    output: BytesMut,
    fault: Option<io::Error>,
}

impl<S> Truncating<S> {
    pub fn new(inner: S, longest: usize) -> Self {
        Self { inner, cutter: Cutter::new(longest), input: BytesMut::new(), output: BytesMut::new(), fault: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Truncating<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.output.is_empty() {
            if let Some(fault) = this.fault.take() {
                return Poll::Ready(Err(fault));
            }
            this.input.reserve(READ_BYTES);
            if ready!(tokio_util::io::poll_read_buf(Pin::new(&mut this.inner), context, &mut this.input))? == 0 {
                break;
            }
            this.fault = this.cutter.cut(&mut this.input, &mut this.output).err();
        }
        let count = this.output.len().min(buffer.remaining());
        buffer.put_slice(&this.output[..count]);
        this.output.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Truncating<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
