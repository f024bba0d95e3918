//! What this machine takes for the syncs, the system calls and the bytes that no design can do without.

use std::fs::File;
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;

use crate::process::{self, host, seconds};
use crate::report::{self, Figure};

const TIMES: usize = 5000;
const MESSAGE: [u8; 48] = [1; 48];

/// In a file that has all its blocks already, as the log's have.
fn sync_often(path: &Path) -> Result<f64> {
    let mut file = File::create(path)?;
    (0..=TIMES * MESSAGE.len() / 4096).try_for_each(|_| file.write_all(&[0; 4096]))?;
    file.sync_all()?;
    let write = |time: usize| {
        file.write_all_at(&MESSAGE, (time * MESSAGE.len()) as u64)?;
        file.sync_data()
    };
    seconds(|| Ok((0..TIMES).try_for_each(write)?))
}

fn syncs_at_once(count: usize) -> Result<f64> {
    let folder = process::folder()?;
    std::thread::scope(|scope| {
        let paths = (0..count).map(|number| folder.path().join(number.to_string()));
        let threads = Vec::from_iter(paths.map(|path| scope.spawn(move || sync_often(&path))));
        let times = threads.into_iter().map(|thread| thread.join().expect("it does not panic"));
        times.sum::<Result<f64>>().map(|sum| sum / count as f64)
    })
}

fn connected() -> Result<[TcpStream; 2]> {
    let listener = TcpListener::bind((host(0), 0))?;
    let both = [TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0];
    both.iter().try_for_each(|socket| socket.set_nodelay(true))?;
    Ok(both)
}

/// Each side sleeps until the other's message comes.
fn round_trips() -> Result<f64> {
    let ([mut client, mut server], mut buffer) = (connected()?, MESSAGE);
    std::thread::spawn(move || {
        while server.read_exact(&mut buffer).and_then(|()| server.write_all(&buffer)).is_ok() {}
    });
    let ask = |_| client.write_all(&MESSAGE).and_then(|()| client.read_exact(&mut buffer));
    seconds(|| Ok((0..TIMES).try_for_each(ask)?))
}

/// One thread does the work of both sides, on 64 connections in turn, and so never waits.
fn exchanges() -> Result<f64> {
    let (all, mut buffer) = ((0..64).map(|_| connected()).collect::<Result<Vec<_>>>()?, MESSAGE);
    let exchange = |[client, server]: &[TcpStream; 2]| {
        [(client, server), (server, client)].into_iter().try_for_each(|(mut from, mut to)| {
            from.write_all(&MESSAGE).and_then(|()| to.read_exact(&mut buffer))
        })
    };
    seconds(|| Ok(all.iter().cycle().take(TIMES).try_for_each(exchange)?))
}

/// Each is sent and received, by one thread.
fn datagrams() -> Result<f64> {
    let (socket, mut buffer) = (UdpSocket::bind((host(0), 0))?, MESSAGE);
    let own = socket.local_addr()?;
    let pass = |_| socket.send_to(&MESSAGE, own).and_then(|_| socket.recv(&mut buffer)).map(drop);
    seconds(|| Ok((0..TIMES).try_for_each(pass)?))
}

/// With one sync for them all.
fn large_writes() -> Result<f64> {
    let (folder, bytes) = (process::folder()?, vec![1; 100_000]);
    let mut file = File::create(folder.path().join("large"))?;
    seconds(|| Ok((0..TIMES).try_for_each(|_| file.write_all(&bytes)).and(file.sync_all())?))
}

/// Of a thousand scattered bytes at a time, in as much memory as ten million DNs take.
fn reads_of_memory() -> Result<f64> {
    let memory = vec![1u8; 64 << 20];
    let places = Vec::from_iter((0..TIMES * 1000).map(|_| rand::random_range(0..memory.len())));
    seconds(|| Ok(black_box(places.iter().fold(0, |all, at| all ^ black_box(&memory)[*at]))))
}

pub fn run() -> Result<()> {
    report::header(&["", "on this machine"]);
    for (name, took) in [
        ("one sync", syncs_at_once(1)?),
        ("two at once", syncs_at_once(2)?),
        ("three at once", syncs_at_once(3)?),
        ("a round trip over TCP", round_trips()?),
        ("the processor's time for a request and its reply", exchanges()?),
        ("sending a datagram and receiving one", datagrams()?),
        ("writing 100 kB of a large file", large_writes()?),
        ("reading 1,000 scattered bytes of memory", reads_of_memory()?),
    ] {
        report::row(&[name, &Figure::Cost(took * 1e6 / TIMES as f64, "µs").text()]);
    }
    Ok(())
}
