//! seqgate as it ships: fsync, a JWT for each client, an API key for publishers and an id on each event.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use serde::Deserialize;
use serde_json::json;
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Message};

use super::{Server, Setup, Started, token, version_of};
use crate::bench::Args;
use crate::bench::load::{Channel, Event, Identity, Inbox, Protocol, Session, http};
use crate::servers::{Gateway, GatewayConfig};

pub async fn start(
    dir: &Path,
    args: &Args,
    database_url: Option<String>,
    redis_url: Option<String>,
) -> Result<Started> {
    let version = format!("seqgate {}", version_of(&args.gateway_bin, "--version")?);
    let ids = if args.sizes.random_ids { "random" } else { "rising" };
    let mut settings = format!("Defaults, JWT (HS256), an API key, a {ids} id on each event");
    for flag in &args.gateway_flag {
        settings += &format!(", `{flag}`");
    }
    let flags = args.gateway_flag.clone();
    let config = GatewayConfig { database_url, redis_url, flags, ..GatewayConfig::new(&args.gateway_bin) };
    let gateway = Gateway::start(dir, "seqgate", &config).await?;
    let driver = Seqgate {
        port: gateway.port,
        authorization: format!("Authorization: Bearer {}\r\n", config.api_key),
        api_key: config.api_key,
        jwt_secret: config.jwt_secret,
        scrambler: args.sizes.random_ids.then(RandomState::new),
        acks: true,
    };
    let protocol = Arc::new(driver.clone());
    Ok(Started { server: Server::Gateway(gateway, driver), protocol, setup: Setup { version, settings } })
}

#[derive(Clone)]
pub struct Seqgate {
    port: u16,
    api_key: String,
    authorization: String,
    jwt_secret: String,
    scrambler: Option<RandomState>,
    acks: bool,
}

impl Seqgate {
    pub fn without_acks(&self) -> Self {
        Self { acks: false, ..self.clone() }
    }

    /// The same event always has the same id.
    pub fn id(&self, event: &Event) -> String {
        let key = (event.number, event.channel.0);
        match &self.scrambler {
            Some(random) => format!("{:016x}{:016x}", random.hash_one(key), random.hash_one((key, 0))),
            None => format!("evt_{:08}{:06}", key.0, key.1),
        }
    }

    /// The sum of every channel's head.
    pub async fn stored_events(&self) -> Result<u64> {
        #[derive(Deserialize)]
        struct Page {
            channels: Vec<Row>,
        }
        #[derive(Deserialize)]
        struct Row {
            channel: String,
            head: u64,
        }
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let (mut total, mut after) = (0, String::new());
        loop {
            let url = format!("http://127.0.0.1:{}/admin/channels?limit=1000{after}", self.port);
            let response = client.get(url).bearer_auth(&self.api_key).send().await?;
            let page: Page = response.error_for_status()?.json().await?;
            let Some(last) = page.channels.last() else { return Ok(total) };
            after = format!("&after={}", last.channel);
            total += page.channels.iter().map(|row| row.head).sum::<u64>();
        }
    }
}

impl Protocol for Seqgate {
    fn publish_port(&self) -> u16 {
        self.port
    }

    fn request(&self, _publisher: u32, events: &[Event], payload_bytes: u32) -> String {
        let encode = |event: &Event| {
            let (channel, id, payload) = (event.channel, self.id(event), event.payload(payload_bytes));
            format!(r#"{{"channel":"{channel}","type":"bench","id":"{id}","payload":{payload}}}"#)
        };
        let body = match events {
            [event] => encode(event),
            _ => format!("[{}]", events.iter().map(encode).collect::<Vec<_>>().join(",")),
        };
        http::post("/events", &self.authorization, &body)
    }

    fn is_confirmed(&self, mut answer: &[u8], _events: usize) -> Result<bool> {
        Ok(http::take_response(&mut answer)?.is_some())
    }

    fn session(&self, Identity { user, channel, device }: Identity) -> Box<dyn Session> {
        let grants =
            if channel == Channel(user) { json!({}) } else { json!({"channels": [channel.to_string()]}) };
        let token = token::sign(&self.jwt_secret, user, grants);
        let hello =
            Message::text(format!(r#"{{"type":"hello","token":"{token}","clientId":"tab-{device}"}}"#));
        Box::new(Client { port: self.port, channel, hello, acks: self.acks, last_event: Vec::new() })
    }
}

struct Client {
    port: u16,
    channel: Channel,
    hello: Message,
    acks: bool,
    /// Parsed only when its position is needed.
    last_event: Vec<u8>,
}

#[derive(Deserialize)]
struct Position<'a> {
    seq: u64,
    mark: &'a str,
}

#[derive(Deserialize)]
struct Control<'a> {
    r#type: &'a str,
}

impl Session for Client {
    fn open(&mut self) -> Result<(ClientRequestBuilder, Vec<Message>)> {
        let mut subscribe = format!(r#"{{"type":"subscribe","channel":"{}""#, self.channel);
        if !self.last_event.is_empty() {
            let Position { seq, mark } = serde_json::from_slice(&self.last_event)?;
            subscribe += &format!(r#","lastSeq":{seq},"lastMark":"{mark}""#);
        }
        let request = ClientRequestBuilder::new(format!("ws://127.0.0.1:{}/ws", self.port).parse()?);
        Ok((request, vec![self.hello.clone(), Message::text(subscribe + "}")]))
    }

    fn receive(&mut self, data: &[u8], inbox: &mut Inbox) -> Result<()> {
        if Event::scan(data, &mut inbox.events)? {
            data.clone_into(&mut self.last_event);
            return Ok(());
        }
        match serde_json::from_slice::<Control>(data)?.r#type {
            "$subscribed" => inbox.subscribed = true,
            "$ping" => inbox.replies.push(Message::text(r#"{"type":"pong"}"#)),
            "$error" | "$gap" | "$reset" => bail!("seqgate sent {}", String::from_utf8_lossy(data)),
            _ => {}
        }
        Ok(())
    }

    fn acks(&self) -> bool {
        self.acks
    }

    fn ack(&self) -> Result<Option<Message>> {
        let Position { seq, .. } = serde_json::from_slice(&self.last_event)?;
        Ok(Some(Message::text(format!(r#"{{"type":"ack","channel":"{}","seq":{seq}}}"#, self.channel))))
    }
}
