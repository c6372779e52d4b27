//! Accepts connections and serves HTTP on them, until it is told to stop.

use std::{convert::Infallible, io::ErrorKind, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use axum::{body::Body, http::header};
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Routes, sse,
    watched::{Phase, Watched},
};
use crate::{settings::Limits, telemetry::Outage};

/// The kernel lowers it to its own limit. A small one drops clients that all return at once.
const BACKLOG: i32 = 65_535;
const MAX_HEAD: usize = 64 << 10;
/// Longer than any one call to a store may take.
const FINISHING_PATIENCE: Duration = Duration::from_secs(6);

pub fn bind(address: SocketAddr, limits: &Limits) -> anyhow::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    #[cfg(unix)]
    socket.set_reuse_address(true)?;
    // Accepted connections inherit it. It finds the dead link of an SSE client, which never speaks.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(
        (limits.idle_timeout * 2).clamp(Duration::from_secs(60), Duration::from_secs(86_400)),
    ))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into()).and_then(|()| socket.listen(BACKLOG)).map_err(|cause| {
        match cause.kind() {
            ErrorKind::AddrInUse => anyhow::anyhow!(
                "{address} is already in use; stop what listens there, or choose another with --listen"
            ),
            _ => anyhow::anyhow!("cannot listen on {address}: {cause}; choose another with --listen"),
        }
    })?;
    Ok(TcpListener::from_std(socket.into())?)
}

/// Once `until` is ready it accepts no more, and answers the requests that it has begun.
pub async fn serve(listener: TcpListener, routes: Routes, until: impl Future<Output = ()>) {
    let (connections, stop, routes) = (TaskTracker::new(), CancellationToken::new(), Arc::new(routes));
    let accepting = {
        let (connections, stop) = (connections.clone(), stop.clone());
        async move {
            let mut outage = Outage::of("accepting connections");
            while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
                match outage.watch(accepted) {
                    Ok((stream, _)) => {
                        drop(connections.spawn(connection(stream, routes.clone(), stop.child_token())))
                    }
                    // Most likely out of file descriptors, which only time can mend.
                    Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
                }
            }
        }
    };
    // On a worker thread, a new connection's task starts without waking another thread.
    connections.spawn(accepting);
    until.await;
    stop.cancel();
    connections.close();
    let _ = tokio::time::timeout(FINISHING_PATIENCE, connections.wait()).await;
}

async fn connection(stream: TcpStream, routes: Arc<Routes>, stop: CancellationToken) {
    let _ = stream.set_nodelay(true);
    let (stream, activity) = Watched::new(stream);
    let (routes, activity, limits) = (&*routes, &*activity, &routes.gateway.settings.limits);
    let service = service_fn(|request: Request<Incoming>| async move {
        activity.enter(Phase::Answering);
        let response = routes.answer(request.map(Body::new)).await;
        if response.headers().get(header::CONTENT_TYPE).is_none_or(|kind| kind != sse::CONTENT_TYPE) {
            activity.enter(Phase::Idle);
        }
        Ok::<_, Infallible>(response)
    });
    let http = http1::Builder::new()
        .header_read_timeout(None)
        .max_buf_size(MAX_HEAD)
        .serve_connection(TokioIo::new(stream), service);
    let (mut http, mut stopping) = (pin!(http.with_upgrades()), pin!(stop.cancelled()));
    let period = (limits.header_timeout.min(limits.idle_timeout) / 4).min(Duration::from_secs(1));
    let mut checks = tokio::time::interval_at(tokio::time::Instant::now() + period, period);
    let mut stopped = false;
    loop {
        tokio::select! {
            biased;
            _ = &mut http => return,
            _ = checks.tick() => if activity.is_overdue(limits) { return },
            () = &mut stopping, if !stopped => {
                stopped = true;
                http.as_mut().graceful_shutdown();
            }
        }
    }
}
