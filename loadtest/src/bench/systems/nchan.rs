//! Nchan in memory, without auth. Its `ws+meta.nchan` subprotocol carries the ids that clients resume from.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::process::{Resource, getrlimit};
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Message};

use super::{Server, Setup, Started, version_of};
use crate::bench::Args;
use crate::bench::load::{Channel, Event, Identity, Inbox, Protocol, Session, http};
use crate::servers::{Process, free_port};

pub async fn start(dir: &Path, args: &Args) -> Result<Started> {
    let nginx = version_of(&args.nginx_bin, "-v")?;
    let port = free_port()?;
    let module = std::path::absolute(&args.nchan_module)?;
    let (module, workers, history) = (module.display(), &args.nchan_workers, args.sizes.behind.max(100));
    let connections = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(65_536);
    let config = format!(
        r#"load_module "{module}";
daemon off;
pid nginx.pid;
error_log stderr;
worker_processes {workers};
events {{ worker_connections {connections}; }}
http {{
    access_log off;
    keepalive_requests 1000000000;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    nchan_shared_memory_size 512M;
    nchan_message_buffer_length {history};
    server {{
        listen 127.0.0.1:{port} backlog=4096 reuseport;
        location = /pub {{ nchan_publisher; nchan_channel_id $arg_id; }}
        location = /sub {{ nchan_subscriber websocket; nchan_channel_id $arg_id; }}
        location = /status {{ nchan_stub_status; }}
    }}
}}
"#
    );
    let path = dir.join("nginx.conf");
    std::fs::write(&path, config)?;

    let mut command = Command::new(&args.nginx_bin);
    command.args(["-e", "stderr", "-p"]).arg(dir).arg("-c").arg(path);
    let mut process = Process::spawn("nginx", command, dir)?;
    process.wait_for_port(port).await?;

    let client =
        reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(args.peer_timeout).build()?;
    let status = client.get(format!("http://127.0.0.1:{port}/status")).send().await?.text().await?;
    let nchan = status.lines().find_map(|line| line.strip_prefix("nchan version: "));
    let setup = Setup {
        version: format!("Nchan {}, nginx {nginx}", nchan.context("Nchan's status names no version")?),
        settings: format!(
            "No auth, `worker_processes {workers}`, `reuseport`, `nchan_message_buffer_length {history}`, no access log"
        ),
    };
    Ok(Started { server: Server::Peer(process), protocol: Arc::new(Nchan { port }), setup })
}

struct Nchan {
    port: u16,
}

impl Protocol for Nchan {
    fn publish_port(&self) -> u16 {
        self.port
    }

    /// It has no batches, so several events are pipelined requests.
    fn request(&self, _publisher: u32, events: &[Event], payload_bytes: u32) -> String {
        let encode = |e: &Event| http::post(&format!("/pub?id={}", e.channel), "", &e.payload(payload_bytes));
        events.iter().map(encode).collect()
    }

    fn is_confirmed(&self, mut answer: &[u8], events: usize) -> Result<bool> {
        for _ in 0..events {
            if http::take_response(&mut answer)?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn session(&self, Identity { channel, .. }: Identity) -> Box<dyn Session> {
        Box::new(Client { port: self.port, channel, last_id: String::new() })
    }
}

struct Client {
    port: u16,
    channel: Channel,
    last_id: String,
}

impl Session for Client {
    fn open(&mut self) -> Result<(ClientRequestBuilder, Vec<Message>)> {
        let mut url = format!("ws://127.0.0.1:{}/sub?id={}", self.port, self.channel);
        if !self.last_id.is_empty() {
            url += &format!("&last_event_id={}", self.last_id);
        }
        Ok((ClientRequestBuilder::new(url.parse()?).with_sub_protocol("ws+meta.nchan"), Vec::new()))
    }

    fn receive(&mut self, data: &[u8], inbox: &mut Inbox) -> Result<()> {
        let id = data.strip_prefix(b"id: ").and_then(|rest| rest.split(|&byte| byte == b'\n').next());
        str::from_utf8(id.context("Nchan sent a message with no id")?)?.clone_into(&mut self.last_id);
        Event::scan(data, &mut inbox.events)?;
        Ok(())
    }
}
