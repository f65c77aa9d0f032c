//! The portable twin of `pipe.rs`: no pipe can be had, so the pump always copies.

use std::io;
use std::task::{Context, Poll};

use super::Tcp;

pub(crate) fn close_spare_pipes() {}

pub(super) enum Pipe {}

impl Pipe {
    pub(super) fn take() -> Option<Self> {
        None
    }

    pub(super) fn give_back(self) {}

    pub(super) fn is_empty(&self) -> bool {
        match *self {}
    }

    pub(super) fn poll_fill(
        &mut self,
        _: &mut Context<'_>,
        _: &mut Tcp,
        _: usize,
    ) -> Poll<io::Result<usize>> {
        match *self {}
    }

    pub(super) fn poll_drain(
        &mut self,
        _: &mut Context<'_>,
        _: &mut Tcp,
    ) -> Poll<io::Result<usize>> {
        match *self {}
    }
}
