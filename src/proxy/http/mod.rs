//! An `http` listener's connection. hyper parses all that clients send; [`request`] is the way of
//! one request to its backend, and [`response`] the way back.

mod affinity;
mod body;
mod bulk;
mod choice;
mod close;
mod connection;
mod context;
mod cookie;
mod delivery;
pub(crate) mod escape;
mod forward;
mod http1;
mod http2;
mod learning;
mod local;
mod monitor;
mod replicate;
mod request;
mod response;
mod spelling;
mod streaming;
mod transfer;

use super::context::ClientStream;
use super::net::{Stream, end_of_round};
use super::routing::ClientError;
use close::close;
use connection::Connection;
use http1::Next;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// The preface is not over until the header of a SETTINGS frame has followed it.
const FRAME_HEADER_BYTES: usize = 9;

/// This future is all that an idle connection has of a task, so each step's state is boxed.
pub(super) async fn serve(opened: Box<ClientStream>) {
    let (mut stream, connection) = {
        // The braces free the box now, and not when the connection ends.
        let ClientStream { stream, client, settings } = *{ opened };
        (stream, Connection::new(client, settings.timeouts))
    };
    while connection.wait_for_request(&mut stream).await {
        if !connection.writes.has_written.get() && starts_like_http2(stream.unread()) {
            match Box::pin(read_preface(&mut stream, &connection)).await {
                Some(true) => return Box::pin(http2::serve(stream, connection)).await,
                Some(false) => {}
                None => return connection.id.log_close("the first bytes stopped coming"),
            }
        }
        let next = Box::pin(http1::serve(&mut stream, &connection)).await;
        match next {
            Next::Wait => {}
            // Closing is most of the kernel's work for a short connection, so batch the closes of
            // one round as the writes are batched.
            Next::Drop => return end_of_round().await,
            Next::End(stop) => return Box::pin(http1::end(stream, &connection, stop)).await,
        }
    }
    Box::pin(close(stream)).await
}

fn starts_like_http2(bytes: &[u8]) -> bool {
    HTTP2_PREFACE.iter().zip(bytes).all(|(expected, byte)| expected == byte)
}

/// Whether the client speaks HTTP/2. The bytes decide, with or without ALPN.
async fn read_preface(stream: &mut Stream, connection: &Connection) -> Option<bool> {
    let read = async {
        while starts_like_http2(stream.unread())
            && stream.unread().len() < HTTP2_PREFACE.len() + FRAME_HEADER_BYTES
        {
            stream.peek().await.ok()?;
        }
        Some(starts_like_http2(stream.unread()))
    };
    let read = tokio::time::timeout(*connection.timeouts.get().request_head, read).await;
    read.inspect_err(|_| {
        connection.report_error(ClientError::Timeout, "the preface outlasted timeouts.request_head")
    })
    .ok()?
}
