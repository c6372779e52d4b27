//! `seqgate serve`: starts a node, says what to type next, and stops in good order on a signal.

use std::{collections::BTreeMap, net::SocketAddr, path::Path, time::Duration};

use super::target::URL_FILE;
use crate::{
    api::{self, Origins, Routes, server},
    auth::secrets::API_KEY_FILE,
    gateway::Gateway,
    settings::{DEFAULT_DATA_DIR, Settings},
    telemetry::{self, metrics::Exporter},
};

pub async fn run(settings: Settings, shown_settings: BTreeMap<String, String>) -> anyhow::Result<()> {
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let signal = stop_signal(settings.drain)?;
    let origins = Origins::parse(&settings.allow_origin)?;
    let listener = server::bind(settings.listen, &settings.limits)?;
    let traces = telemetry::start(&settings.telemetry)?;
    let metrics = Exporter::install(api::error_codes())?;
    let mut signal = std::pin::pin!(signal);
    let gateway = tokio::select! {
        gateway = Gateway::start(settings, shown_settings, metrics) => gateway?,
        _ = &mut signal => return Ok(()),
    };
    greet(&gateway.settings, listener.local_addr()?);

    let drained = async {
        let spread = signal.await;
        tracing::info!(connections = gateway.delivery.peers.count(), "stopping");
        gateway.delivery.peers.dismiss(spread).await;
    };
    server::serve(listener, Routes::new(gateway.clone(), origins), drained).await;
    gateway.finish().await;
    if let Some(traces) = traces {
        traces.finish().await;
    }
    Ok(())
}

/// Ready with the time over which to close the sockets: none for a person at a terminal.
#[cfg(unix)]
fn stop_signal(drain: Duration) -> std::io::Result<impl Future<Output = Duration>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Once handled, reaching a limit on file size fails the write, as a full disk does, and not the process.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => drain,
            _ = interrupt.recv() => Duration::ZERO,
        }
    })
}

#[cfg(not(unix))]
fn stop_signal(_: Duration) -> std::io::Result<impl Future<Output = Duration>> {
    Ok(async { tokio::signal::ctrl_c().await.map_or(Duration::ZERO, |()| Duration::ZERO) })
}

fn greet(settings: &Settings, mut address: SocketAddr) {
    let first_line = format!("seqgate is listening on http://{address}");
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            std::net::Ipv4Addr::LOCALHOST.into()
        } else {
            std::net::Ipv6Addr::LOCALHOST.into()
        });
    }
    // A node that keeps nothing in the data directory need not have one.
    let _ = std::fs::write(settings.data_dir.join(URL_FILE), format!("http://{address}\n"));
    if !settings.auth.api_key.is_empty() {
        return super::print(&first_line);
    }
    let program = std::env::args().next().unwrap_or_else(|| "seqgate".into());
    let (folder, key) = (settings.data_dir.display(), settings.data_dir.join(API_KEY_FILE));
    let flag = if settings.data_dir == Path::new(DEFAULT_DATA_DIR) {
        String::new()
    } else {
        format!(" --data-dir {folder}")
    };
    super::print(&format!(
        r#"{first_line}

In another terminal, publish an event and then read its channel:

  echo '{{"channel":"user:42","type":"hello"}}' | {program} publish{flag}
  {program} tail user:42 --since 0{flag}

Or open http://{address}/ and give it the API key from {}
"#,
        key.display()
    ));
}

/// The flags in force. Those that may hold a secret say only that they are set.
pub fn shown_settings(command: &clap::Command, flags: &clap::ArgMatches) -> BTreeMap<String, String> {
    let shown = |flag: &clap::Arg| {
        let values = flags.try_get_raw(flag.get_id().as_str()).ok()??.map(|value| value.to_string_lossy());
        let text =
            if flag.is_hide_env_values_set() { "(set)".into() } else { values.collect::<Vec<_>>().join(",") };
        Some((flag.get_long()?.to_owned(), text))
    };
    command.get_arguments().filter_map(shown).collect()
}
