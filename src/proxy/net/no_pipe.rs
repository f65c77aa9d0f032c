//! The portable twin of `splice.rs`: no pipe can be had.

use std::io;
use std::task::{Context, Poll};

use tokio::net::TcpStream;

pub(crate) fn close_spare_pipes() {}

pub(crate) enum Pipe {}

impl Pipe {
    pub(crate) fn take() -> Option<Self> {
        None
    }

    pub(crate) fn give_back(self) {}

    pub(crate) fn poll_fill(
        &mut self,
        _: &mut Context<'_>,
        _: &TcpStream,
    ) -> Poll<io::Result<usize>> {
        match *self {}
    }

    pub(crate) fn poll_drain(
        &mut self,
        _: &mut Context<'_>,
        _: &TcpStream,
    ) -> Poll<io::Result<()>> {
        match *self {}
    }
}
