//! A loopback TCP proxy whose link can be cut, slowed or silenced.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::free_port;

const SLOW_DELAY: Duration = Duration::from_millis(100);
/// How long the server still holds a silenced connection that its client has given up.
const HALF_OPEN: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Open,
    /// Connections are closed, new ones too.
    Cut,
    /// Each read is held back, in both directions.
    Slow,
    /// Bytes vanish and nothing is closed. These connections stay dead when the link is open again.
    Silent,
}

/// The counts let a connection notice a fault that ended before it was next polled.
#[derive(Clone, Copy)]
struct State {
    link: Link,
    cuts: u64,
    silences: u64,
}

pub struct Proxy {
    pub port: u16,
    state: watch::Sender<State>,
    acceptor: JoinHandle<()>,
}

impl Proxy {
    pub fn start(upstream_port: u16) -> Result<Self> {
        let port = free_port()?;
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, port).into())?;
        let listener = socket.listen(4096)?;
        let (state, watcher) = watch::channel(State { link: Link::Open, cuts: 0, silences: 0 });
        let acceptor = tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((client, _)) => drop(tokio::spawn(relay(client, upstream_port, watcher.clone()))),
                    Err(_) => tokio::time::sleep(SLOW_DELAY).await,
                }
            }
        });
        Ok(Self { port, state, acceptor })
    }

    pub fn set(&self, link: Link) {
        self.state.send_modify(|state| {
            state.link = link;
            state.cuts += u64::from(link == Link::Cut);
            state.silences += u64::from(link == Link::Silent);
        });
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
    }
}

async fn relay(mut client: TcpStream, port: u16, mut state: watch::Receiver<State>) -> Option<()> {
    let born = *state.borrow();
    let is_cut = |now: &State| born.link == Link::Cut || now.cuts != born.cuts;
    let is_silent = |now: &State| born.link == Link::Silent || now.silences != born.silences;
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;

    let (mut from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let pace = state.clone();
    tokio::select! {
        biased;
        _ = state.wait_for(|now| is_cut(now) || is_silent(now)) => {}
        _ = pump(&mut from_client, to_server, &pace) => return None,
        _ = pump(from_server, to_client, &pace) => return None,
    }
    let swallow = async {
        let _ = tokio::io::copy(&mut from_client, &mut tokio::io::sink()).await;
        tokio::time::sleep(HALF_OPEN).await;
    };
    tokio::select! {
        _ = state.wait_for(is_cut) => None,
        () = swallow => None,
    }
}

async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    state: &watch::Receiver<State>,
) -> Option<()> {
    let mut buffer = Vec::with_capacity(32 * 1024);
    while from.read_buf(&mut buffer).await.ok()? > 0 {
        if state.borrow().link == Link::Slow {
            tokio::time::sleep(SLOW_DELAY).await;
        }
        to.write_all(&buffer).await.ok()?;
        buffer.clear();
    }
    None
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    async fn proxied() -> (Proxy, TcpListener) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        (Proxy::start(listener.local_addr().unwrap().port()).unwrap(), listener)
    }

    /// Both ends of a connection that has carried a byte.
    async fn connect(proxy: &Proxy, listener: &TcpListener) -> (TcpStream, TcpStream) {
        let mut client = TcpStream::connect(("127.0.0.1", proxy.port)).await.unwrap();
        let (mut server, _) = listener.accept().await.unwrap();
        client.write_u8(1).await.unwrap();
        assert_eq!(server.read_u8().await.unwrap(), 1);
        (client, server)
    }

    #[tokio::test]
    async fn even_the_briefest_cut_closes_both_ends() {
        let (proxy, listener) = proxied().await;
        let (mut client, mut server) = connect(&proxy, &listener).await;
        proxy.set(Link::Cut);
        proxy.set(Link::Open);
        assert!(client.read_u8().await.is_err() && server.read_u8().await.is_err());
    }

    #[tokio::test]
    async fn a_silenced_connection_stays_open_and_dead_while_new_ones_work() {
        let (proxy, listener) = proxied().await;
        let (mut client, server) = connect(&proxy, &listener).await;
        proxy.set(Link::Silent);
        proxy.set(Link::Open);
        client.write_u8(2).await.unwrap();
        connect(&proxy, &listener).await;
        assert_eq!(server.try_read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    }

    #[tokio::test]
    async fn a_slow_link_delays_but_delivers() {
        let (proxy, listener) = proxied().await;
        proxy.set(Link::Slow);
        let started = std::time::Instant::now();
        connect(&proxy, &listener).await;
        assert!(started.elapsed() >= SLOW_DELAY);
    }
}
