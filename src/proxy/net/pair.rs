//! Connected sockets, for tests.

use std::future::poll_fn;
use std::io::IoSlice;
use std::net::{TcpListener, TcpStream};
use std::task::Poll;

use super::{Stream, Tcp, run_flusher};

pub(crate) async fn pair() -> (Stream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let ours = Stream::plain(Tcp::connect(&listener.local_addr().unwrap().into()).await.unwrap());
    (ours, listener.accept().unwrap().0)
}

/// Runs `test` as a worker would.
pub(crate) fn with_pair(test: impl AsyncFnOnce(Stream, TcpStream)) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build_local(<_>::default()).unwrap().block_on(async {
        tokio::task::spawn_local(run_flusher());
        let (ours, theirs) = pair().await;
        test(ours, theirs).await;
    });
}

pub(crate) async fn queue_write(stream: &Stream, bytes: &[u8]) -> bool {
    poll_fn(|cx| Poll::Ready(stream.queue_write(cx, &[IoSlice::new(bytes)]))).await
}
