//! The time between two sockets: the next one is tried with backoff, and polling delivers meanwhile.

use std::{ops::ControlFlow, sync::Arc};

use futures_util::FutureExt;
use tokio::time::sleep;

use super::{Session, Shared, polling::Polling, socket::Socket};
use crate::{Error, State, backoff};

/// One or two failures are usually a restart, which polling would not get past either.
const FAILURES_BEFORE_POLLING: u32 = 3;

/// Returns the next socket, or `None` when the app has closed the client.
pub(super) async fn bridge(session: &mut Session) -> Result<Option<Socket>, Error> {
    let mut attempt = connect(session.shared.clone(), session.failures).boxed();
    let mut polling = Polling::new(session.shared.clone());
    loop {
        if session.failures >= FAILURES_BEFORE_POLLING {
            polling.start_requests(&mut session.table);
        }
        tokio::select! {
            command = session.commands.recv() => match session.table.obey(command) {
                ControlFlow::Continue(removed) => removed.into_iter().for_each(|entry| polling.leave(entry)),
                ControlFlow::Break(()) => {
                    // It may hold the lock on the token that the last acks need.
                    drop(attempt);
                    polling.close(&mut session.table).await;
                    return Ok(None);
                }
            },
            answer = polling.next_answer() => polling.apply(answer, &mut session.table)?,
            socket = &mut attempt => match socket {
                Ok(socket) => return Ok(Some(socket)),
                Err(error) => {
                    session.shared.survive(error)?;
                    session.failures = session.failures.saturating_add(1);
                    attempt = connect(session.shared.clone(), session.failures).boxed();
                    let state = session.shared.status.borrow().state;
                    match state {
                        // Polling carries no `$read`, so inboxes are sent to look for themselves.
                        State::Polling => session.shared.reads_are_stale(),
                        _ => session.shared.enter(State::Reconnecting),
                    }
                }
            },
        }
    }
}

async fn connect(shared: Arc<Shared>, failures: u32) -> Result<Socket, Error> {
    sleep(backoff::delay(failures)).await;
    let token = shared.tokens.fresh().await?;
    shared.status.send_if_modified(|status| status.user.replace(token.user.clone()).is_none());
    Socket::open(&shared, token).await
}
