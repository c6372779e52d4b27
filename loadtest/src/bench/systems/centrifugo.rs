//! Centrifugo 6 with history and recovery: its HTTP API for publishers, its JSON protocol for clients.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use memchr::memmem;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Message};

use super::{Server, Setup, Started, token, version_of};
use crate::bench::Args;
use crate::bench::load::{Channel, Event, Identity, Inbox, Protocol, Session, http};
use crate::servers::{Process, free_port};

pub async fn start(dir: &Path, args: &Args, database_url: Option<String>) -> Result<Started> {
    let version = format!("Centrifugo {}", version_of(&args.centrifugo_bin, "version")?);
    let port = free_port()?;
    let [api_key, secret] = [(); 2].map(|()| format!("{:032x}", rand::random::<u128>()));
    let history = args.sizes.behind.max(100);
    let namespaces = ["user", "news"].map(|name| {
        json!({
            "name": name, "allow_subscribe_for_client": true,
            "history_size": history, "history_ttl": "1h", "force_recovery": true,
        })
    });
    let mut config = json!({
        "http_server": {"address": "127.0.0.1", "port": port},
        "http_api": {"key": api_key},
        "client": {"token": {"hmac_secret_key": secret}, "recovery_max_publication_limit": history},
        "channel": {"namespaces": namespaces},
        "websocket": {"use_write_buffer_pool": true},
        "usage_stats": {"disabled": true},
        "log": {"level": "warn"},
    });
    let mut settings = format!(
        "JWT (HS256), an API key, `history_size: {history}`, `force_recovery`, `use_write_buffer_pool`"
    );
    if let Some(dsn) = database_url {
        config["broker"] =
            json!({"enabled": true, "type": "postgres", "postgres": {"dsn": dsn, "use_notify": true}});
        settings += ", the Postgres broker with `use_notify`";
    }
    let path = dir.join("centrifugo.json");
    std::fs::write(&path, config.to_string())?;

    // Its variables, and a .env file in its directory, would override the configuration.
    let bin = &args.centrifugo_bin;
    let mut command = Command::new(if bin.is_file() { std::path::absolute(bin)? } else { bin.clone() });
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path))).current_dir(dir);
    command.arg("--config").arg(path);
    let mut process = Process::spawn("centrifugo", command, dir)?;
    process.wait_for_port(port).await?;
    let protocol = Arc::new(Centrifugo { port, key_header: format!("X-API-Key: {api_key}\r\n"), secret });
    Ok(Started { server: Server::Peer(process), protocol, setup: Setup { version, settings } })
}

struct Centrifugo {
    port: u16,
    key_header: String,
    secret: String,
}

impl Protocol for Centrifugo {
    fn publish_port(&self) -> u16 {
        self.port
    }

    fn request(&self, _publisher: u32, events: &[Event], payload_bytes: u32) -> String {
        let encode =
            |e: &Event| format!(r#"{{"channel":"{}","data":{}}}"#, e.channel, e.payload(payload_bytes));
        if let [event] = events {
            return http::post("/api/publish", &self.key_header, &encode(event));
        }
        let commands: Vec<_> =
            events.iter().map(|event| format!(r#"{{"publish":{}}}"#, encode(event))).collect();
        http::post("/api/batch", &self.key_header, &format!(r#"{{"commands":[{}]}}"#, commands.join(",")))
    }

    fn is_confirmed(&self, mut answer: &[u8], _events: usize) -> Result<bool> {
        let Some(body) = http::take_response(&mut answer)? else { return Ok(false) };
        // Its refusals come with status 200.
        ensure!(
            memmem::find(&body, b"\"error\"").is_none(),
            "refused: {:.300}",
            String::from_utf8_lossy(&body)
        );
        Ok(true)
    }

    fn session(&self, Identity { user, channel, .. }: Identity) -> Box<dyn Session> {
        let token = token::sign(&self.secret, user, json!({}));
        Box::new(Client { port: self.port, channel, token, position: None, last_push: Vec::new() })
    }
}

struct Client {
    port: u16,
    channel: Channel,
    token: String,
    /// The epoch and offset as of the last subscribe.
    position: Option<(String, u64)>,
    /// Parsed only when its offset is needed.
    last_push: Vec<u8>,
}

#[derive(Deserialize)]
struct Reply {
    connect: Option<IgnoredAny>,
    subscribe: Option<Subscribed>,
}

#[derive(Deserialize)]
struct Subscribed {
    /// The Postgres broker gives none for an empty channel.
    #[serde(default)]
    epoch: String,
    #[serde(default)]
    offset: u64,
    #[serde(default)]
    was_recovering: bool,
    #[serde(default)]
    recovered: bool,
    #[serde(default)]
    publications: Vec<Publication>,
}

#[derive(Deserialize)]
struct Publication {
    offset: u64,
}

impl Session for Client {
    fn open(&mut self) -> Result<(ClientRequestBuilder, Vec<Message>)> {
        let mut recover = String::new();
        if let Some((epoch, offset)) = &self.position {
            let pushed = serde_json::from_slice::<serde_json::Value>(&self.last_push).unwrap_or_default();
            let offset = pushed["push"]["pub"]["offset"].as_u64().unwrap_or(0).max(*offset);
            recover = format!(r#","recover":true,"epoch":"{epoch}","offset":{offset}"#);
        }
        let connect = format!(r#"{{"id":1,"connect":{{"token":"{}"}}}}"#, self.token);
        let subscribe = format!(r#"{{"id":2,"subscribe":{{"channel":"{}"{recover}}}}}"#, self.channel);
        let url = format!("ws://127.0.0.1:{}/connection/websocket", self.port);
        Ok((ClientRequestBuilder::new(url.parse()?), vec![Message::text(format!("{connect}\n{subscribe}"))]))
    }

    fn receive(&mut self, data: &[u8], inbox: &mut Inbox) -> Result<()> {
        // A message may hold several replies, one on each line.
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', data).chain([data.len()]) {
            self.receive_line(&data[start..end], inbox)?;
            start = end + 1;
        }
        Ok(())
    }
}

impl Client {
    fn receive_line(&mut self, line: &[u8], inbox: &mut Inbox) -> Result<()> {
        let has_events = Event::scan(line, &mut inbox.events)?;
        match line {
            b"" => {}
            b"{}" => inbox.replies.push(Message::text("{}")),
            _ if has_events && line.starts_with(b"{\"push\"") => line.clone_into(&mut self.last_push),
            _ => match serde_json::from_slice(line)? {
                Reply { subscribe: Some(reply), .. } if reply.recovered || !reply.was_recovering => {
                    let offset = reply.publications.last().map_or(reply.offset, |last| last.offset);
                    self.position = Some((reply.epoch, offset));
                    inbox.subscribed = true;
                }
                Reply { connect: Some(_), .. } => {}
                _ => bail!("Centrifugo sent {:.300}", String::from_utf8_lossy(line)),
            },
        }
        Ok(())
    }
}
