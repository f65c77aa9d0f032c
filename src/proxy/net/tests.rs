use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Stream;
use super::pair::{queue_write, with_pair};
use super::write_batch::send_now;

#[test]
fn neither_a_write_nor_a_shutdown_overtakes_a_queued_write() {
    with_pair(async |mut ours, mut theirs| {
        assert!(queue_write(&ours, b"1").await && !queue_write(&ours, b"x").await);
        ours.write_all(b"2").await.unwrap();
        assert!(queue_write(&ours, b"3").await);
        ours.shutdown().await.unwrap();
        let mut all = String::new();
        theirs.read_to_string(&mut all).unwrap();
        assert_eq!(all, "123");
    });
}

fn reset(theirs: TcpStream, ours: &Stream) {
    socket2::SockRef::from(&theirs).set_linger(Some(Duration::ZERO)).unwrap();
    drop(theirs);
    while ours.socket().peer_addr().is_ok() {
        std::thread::yield_now();
    }
}

#[test]
fn a_queued_write_that_meets_a_reset_is_known_to_be_unsent_and_the_reader_sees_the_reset() {
    with_pair(async |mut ours, theirs| {
        reset(theirs, &ours);
        assert!(queue_write(&ours, b"1").await);
        send_now();
        assert!(ours.has_failed_queued_write());
        assert_eq!(ours.read(&mut [0]).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
fn the_reader_also_sees_a_reset_that_a_plain_write_met() {
    with_pair(async |mut ours, theirs| {
        reset(theirs, &ours);
        assert!(ours.write(b"1").await.is_err() && !ours.has_failed_queued_write());
        assert_eq!(ours.read(&mut [0]).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
fn stray_bytes_are_seen_by_a_task_that_has_used_up_its_turn() {
    with_pair(async |mut ours, mut theirs| {
        theirs.write_all(b"12").unwrap();
        ours.read_exact(&mut [0]).await.unwrap();
        while tokio::task::coop::has_budget_remaining() {
            tokio::task::coop::consume_budget().await;
        }
        assert!(!ours.is_quiet());
    });
}

#[test]
fn what_arrives_while_nobody_looks_is_seen_at_once_and_so_is_what_comes_later() {
    with_pair(async |mut ours, mut theirs| {
        ours.tcp_mut().pause_reading();
        theirs.write_all(b"1").unwrap();
        while ours.socket().peek(&mut [0]).is_err() {
            std::thread::yield_now();
        }
        assert!(!ours.is_quiet() && ours.is_quiet());
        theirs.write_all(b"2").unwrap();
        assert_eq!(ours.read_u8().await.unwrap(), b'2');
    });
}

#[test]
fn frames_that_are_batched_arrive_in_order_though_the_socket_is_often_full() {
    with_pair(async |mut ours, mut theirs| {
        socket2::SockRef::from(ours.socket()).set_send_buffer_size(32 << 10).unwrap();
        let reader = std::thread::spawn(move || {
            let mut all = Vec::new();
            theirs.read_to_end(&mut all).map(|_| all).unwrap()
        });
        let sent: Vec<u8> = (0..3_000_000_u32).map(|number| (number % 251) as u8).collect();
        ours.set_batching(super::Batching::Frames);
        for frame in sent.chunks(16_393) {
            ours.write_all(frame).await.unwrap();
        }
        ours.shutdown().await.unwrap();
        assert!(reader.join().unwrap() == sent);
    });
}
