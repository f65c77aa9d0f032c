//! Ends a client's connection so that it can read all that it was sent.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWriteExt};
use tokio::time::{timeout, timeout_at};

use crate::clock::Time;
use crate::proxy::net::{Stream, with_scratch};

pub(super) const LINGER_SILENCE: Duration = Duration::from_secs(2);
pub(super) const LINGER_TOTAL: Duration = Duration::from_secs(30);

/// TLS needs a message for an orderly close; TCP sends its FIN when it is dropped.
pub(super) async fn close(mut stream: Stream) {
    if stream.is_tls() {
        let _ = timeout(Duration::from_secs(5), stream.shutdown()).await;
    }
}

/// Ends our side, then reads and drops what the client still sends, for a bounded time. A silence
/// ends that only after `not_before`.
pub(super) async fn linger(mut stream: Stream, not_before: Time) {
    let deadline = Time::now().max(not_before) + LINGER_TOTAL;
    let drain = async {
        stream.shutdown().await.ok()?;
        loop {
            let read = poll_fn(|cx| {
                with_scratch(usize::MAX, |scratch| {
                    Pin::new(&mut stream).poll_read(cx, scratch).map_ok(|()| scratch.filled().len())
                })
            });
            let silent_until = not_before.max(Time::now() + LINGER_SILENCE);
            if timeout_at(silent_until.instant(), read).await.ok()?.ok()? == 0 {
                return Some(());
            }
        }
    };
    let _ = timeout_at(deadline.instant(), drain).await;
}
