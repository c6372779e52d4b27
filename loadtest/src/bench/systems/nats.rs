//! NATS JetStream with one file-backed stream. Publishers use its TCP protocol and wait for each ack.
//! Each WebSocket client has an ephemeral push consumer without acks, the cheapest kind that can resume.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use memchr::memmem;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Message};

use super::{Server, Setup, Started, version_of};
use crate::bench::Args;
use crate::bench::load::{Event, Identity, Inbox, Protocol, Session};
use crate::servers::{Process, free_port};

const CONNECT: &str =
    "CONNECT {\"verbose\":false,\"protocol\":1,\"headers\":true,\"no_responders\":true}\r\n";

pub async fn start(dir: &Path, args: &Args, fsync: bool) -> Result<Started> {
    let version = format!("nats-server {}", version_of(&args.nats_bin, "--version")?);
    let (port, socket_port) = (free_port()?, free_port()?);
    let mut config = json!({
        "listen": format!("127.0.0.1:{port}"),
        "websocket": {"listen": format!("127.0.0.1:{socket_port}"), "no_tls": true},
        "jetstream": {"store_dir": dir.join("nats")},
    });
    let mut settings =
        "No auth, one file-backed stream, an ephemeral push consumer for each client".to_owned();
    if fsync {
        config["jetstream"]["sync_interval"] = json!("always");
        settings += ", `sync_interval: always`";
    }
    let path = dir.join("nats.conf");
    std::fs::write(&path, serde_json::to_string_pretty(&config)?)?;

    let mut command = Command::new(&args.nats_bin);
    command.arg("--config").arg(path);
    let mut process = Process::spawn("nats", command, dir)?;
    process.wait_for_port(port).await?;
    process.wait_for_port(socket_port).await?;
    tokio::time::timeout(args.peer_timeout, create_stream(port))
        .await?
        .context("cannot create the stream")?;
    let protocol = Arc::new(Nats { port, socket_port });
    Ok(Started { server: Server::Peer(process), protocol, setup: Setup { version, settings } })
}

async fn create_stream(port: u16) -> Result<()> {
    let config =
        json!({"name": "EVENTS", "subjects": ["events.>"], "storage": "file", "max_consumers": 1_000_000});
    let create = publication("$JS.API.STREAM.CREATE.EVENTS", "setup", &config.to_string());
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await?;
    stream.write_all(format!("{CONNECT}SUB setup 1\r\n{create}").as_bytes()).await?;
    let mut answer = Vec::new();
    while memmem::find(&answer, b"\"did_create\":true").is_none() {
        ensure!(stream.read_buf(&mut answer).await? > 0, "NATS closed the connection");
        ensure_accepted(&answer)?;
    }
    Ok(())
}

fn publication(subject: &str, reply_to: &str, body: &str) -> String {
    format!("PUB {subject} {reply_to} {}\r\n{body}\r\n", body.len())
}

fn ensure_accepted(answer: &[u8]) -> Result<()> {
    match [&b"\"error\""[..], b"-ERR '", b"NATS/1.0 5"].iter().find_map(|sign| memmem::find(answer, sign)) {
        Some(at) => bail!("NATS refused: {:.300}", String::from_utf8_lossy(&answer[at..]).trim()),
        None => Ok(()),
    }
}

struct Nats {
    port: u16,
    socket_port: u16,
}

impl Protocol for Nats {
    fn publish_port(&self) -> u16 {
        self.port
    }

    fn introduction(&self, publisher: u32) -> String {
        format!("{CONNECT}SUB acks.{publisher} 1\r\n")
    }

    fn request(&self, publisher: u32, events: &[Event], payload_bytes: u32) -> String {
        let acks = format!("acks.{publisher}");
        let encode =
            |e: &Event| publication(&format!("events.{}", e.channel), &acks, &e.payload(payload_bytes));
        events.iter().map(encode).collect()
    }

    fn is_confirmed(&self, answer: &[u8], events: usize) -> Result<bool> {
        ensure_accepted(answer)?;
        Ok(memmem::find_iter(answer, b"\"seq\":").count() >= events)
    }

    fn session(&self, identity: Identity) -> Box<dyn Session> {
        let port = self.socket_port;
        Box::new(Client { port, identity, connections: 0, unread: Vec::new(), last_reply_to: String::new() })
    }
}

struct Client {
    port: u16,
    identity: Identity,
    connections: u32,
    /// The protocol is a byte stream, which WebSocket messages may cut anywhere.
    unread: Vec<u8>,
    /// The last event's ack subject, which holds its sequence in the stream.
    last_reply_to: String,
}

impl Session for Client {
    fn open(&mut self) -> Result<(ClientRequestBuilder, Vec<Message>)> {
        self.unread.clear();
        self.connections += 1;
        let Identity { user, channel, device } = self.identity;
        let name = format!("c{user}-{device}-{}", self.connections);
        let from = match stream_sequence(&self.last_reply_to) {
            Some(last) => format!(r#""by_start_sequence","opt_start_seq":{}"#, last + 1),
            None => r#""new""#.to_owned(),
        };
        let config = format!(
            r#"{{"stream_name":"EVENTS","config":{{"name":"{name}","deliver_subject":"to.{name}","filter_subject":"events.{channel}","ack_policy":"none","mem_storage":true,"deliver_policy":{from}}}}}"#
        );
        let subject = format!("$JS.API.CONSUMER.CREATE.EVENTS.{name}.events.{channel}");
        let create = publication(&subject, &format!("to.{name}"), &config);
        let request = ClientRequestBuilder::new(format!("ws://127.0.0.1:{}/", self.port).parse()?);
        Ok((request, vec![Message::binary(format!("{CONNECT}SUB to.{name} 1\r\n{create}"))]))
    }

    fn receive(&mut self, data: &[u8], inbox: &mut Inbox) -> Result<()> {
        self.unread.extend_from_slice(data);
        let mut rest = self.unread.as_slice();
        while let Some(end) = memchr::memchr(b'\n', rest) {
            let (line, mut after) = (str::from_utf8(&rest[..end])?.trim_end(), &rest[end + 1..]);
            if line.starts_with("MSG ") || line.starts_with("HMSG ") {
                let (head, length) = line.rsplit_once(' ').context("a message has no length")?;
                let Some((body, next)) = after.split_at_checked(length.parse::<usize>()? + 2) else { break };
                after = next;
                if Event::scan(body, &mut inbox.events)? {
                    head.rsplit(' ').next().unwrap_or_default().clone_into(&mut self.last_reply_to);
                } else {
                    ensure_accepted(body)?;
                    inbox.subscribed = true;
                }
            } else if line == "PING" {
                inbox.replies.push(Message::binary("PONG\r\n"));
            } else {
                ensure_accepted(line.as_bytes())?;
            }
            rest = after;
        }
        self.unread.drain(..self.unread.len() - rest.len());
        Ok(())
    }
}

/// From `$JS.ACK.[<domain>.<account>.]<stream>.<consumer>.<deliveries>.<stream sequence>…`.
fn stream_sequence(reply_to: &str) -> Option<u64> {
    reply_to.split('.').skip_while(|&token| token != "EVENTS").nth(3)?.parse().ok()
}
