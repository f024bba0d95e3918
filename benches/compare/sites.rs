//! What each durability level costs when the sites are apart, and how soon cards serve a write.

use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::time::{Instant, sleep_until};

use crate::ours::{self, Cluster, pdba};
use crate::peers::{FAILOVERS, median_of};
use crate::process::{Running, host, output, until};
use crate::report::{self, Figure};

/// Each way, so a round trip takes 20 ms.
const DELAY: Duration = Duration::from_millis(10);
const CARDS: usize = 32;

/// Delays what it passes on, without slowing it.
async fn relay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) {
    let (sender, mut on_the_way) = tokio::sync::mpsc::channel(4096);
    let read = async move {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer).await
            && sender.send((Instant::now() + delay, buffer[..length].to_vec())).await.is_ok()
        {
        }
    };
    let write = async move {
        while let Some((due, bytes)) = on_the_way.recv().await {
            sleep_until(due).await;
            if to.write_all(&bytes).await.is_err() {
                return;
            }
        }
    };
    tokio::join!(read, write);
}

/// The way to a node, on port 6874.
async fn link(node: usize, delay: Duration) -> Result<()> {
    let listener = TcpListener::bind((host(node), 6874)).await?;
    loop {
        let (near, _) = listener.accept().await?;
        let Ok(far) = TcpStream::connect((host(node), 5874)).await else { continue };
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
        tokio::spawn(relay(from_near, to_far, delay));
        tokio::spawn(relay(from_far, to_near, delay));
    }
}

fn write(options: &str) -> Result<String> {
    Ok(Figure::Load(ours::bench(&format!("write {} {options}", host(0)))?).text())
}

/// They last as long as the runtime.
fn links(delays: &[(usize, Duration)]) -> Result<Runtime> {
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    delays.iter().for_each(|(node, delay)| _ = runtime.spawn(link(*node, *delay)));
    Ok(runtime)
}

/// The third place is the nearer, so it has entries that the other site lacks when the active dies.
pub fn failovers() -> Result<()> {
    let _links = links(&[(0, DELAY), (1, DELAY), (2, DELAY / 5)])?;
    let list = Vec::from_iter((0..3).map(|node| format!("n{node}={}:6874", host(node)))).join(",");
    report::header(&["at the third place", "from kill -9 to the next write"]);
    for (third, flag) in [("a node", ""), ("a witness", " --witness n2")] {
        let flags = ["east", "west", "third"]
            .map(|site| format!("--cluster {list} --grpc-port 5874 --site {site}{flag}"));
        let mut cluster = Cluster::with(flags.into())?;
        let took = median_of(FAILOVERS, || {
            until("node 0 is the active", || ours::ask(0, "switchover(side active)"))?;
            let _load = Running::start(&mut pdba(&format!(
                "bench write {} --rate 500 --connections 4 --depth 64 --seconds 60",
                host(0)
            )))?;
            std::thread::sleep(Duration::from_secs(2));
            cluster.fail_over()
        })?;
        report::row(&[third, &format!("{took:.2} s")]);
    }
    Ok(())
}

pub fn run() -> Result<()> {
    // Only the active's messages to the far node, and their answers, bear on a write.
    let _link = links(&[(2, DELAY)])?;
    let list = format!("n0={},n1={},n2={}:6874", host(0), host(1), host(2));
    let flags = ["east", "east", "west"]
        .map(|site| format!("--cluster {list} --grpc-port 5874 --site {site}"));
    let cluster = Cluster::with(flags.into())?;
    output(&mut pdba(&format!("settings set durability local --host {}", host(0))))?;
    report::header(&["durability", "1 client", "64 clients"]);
    let mut card = None;
    for level in ["local", "quorum", "site", "dsm"] {
        if level == "dsm" {
            card = Some(cluster.cards("card", 1)?);
        }
        let [one, many] =
            [1, 64].map(|it| write(&format!("--durability {level} --connections {it}")));
        report::row(&[&format!("`{level}`"), &one?, &many?]);
    }
    drop((card, cluster));

    let cluster = Cluster::of(3)?;
    let _cards = cluster.cards("card", CARDS)?;
    report::header(&["1,000 writes a second, until", ""]);
    for (level, until) in
        [("quorum", "they are acknowledged"), ("dsm", "32 cards have said that they serve them")]
    {
        report::row(&[
            until,
            &write(&format!("--durability {level} --rate 1000 --connections 4 --depth 256"))?,
        ]);
    }
    Ok(())
}
