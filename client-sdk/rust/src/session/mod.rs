//! The task behind a client: it holds a socket while it can, and bridges the time between sockets.

mod cursor;
mod frame;
mod outage;
mod polling;
mod socket;
mod table;

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use reqwest::RequestBuilder;
use seqgate_protocol::ClientId;
use serde::de::DeserializeOwned;
use tokio::{
    sync::{broadcast, mpsc, oneshot, watch},
    time::Instant,
};

use self::table::{Entry, Table};
pub(crate) use self::{cursor::Ticket, table::subscription};
use crate::{Error, ReadUpdate, State, http::Http, token::Tokens};

/// A socket that lasted this long, or brought something new, resets the backoff.
const HEALTHY_AFTER: Duration = Duration::from_secs(5);

pub(crate) enum Command {
    Subscribe(Box<Entry>, oneshot::Sender<Result<(), Error>>),
    Ack(u64, Ticket),
    Unsubscribe(u64),
    Close,
}

pub(crate) struct Status {
    pub state: State,
    /// Known once the first token has come. An API key has no user.
    pub user: Option<Option<String>>,
    pub failure: Option<Error>,
}

/// What the task and the app's handles both use.
pub(crate) struct Shared {
    pub http: Http,
    pub tokens: Tokens,
    pub client_id: ClientId,
    pub on_error: Box<dyn Fn(&Error) + Send + Sync>,
    pub status: watch::Sender<Status>,
    pub reads: broadcast::Sender<ReadUpdate>,
}

impl Shared {
    /// Makes a request as this client's user.
    pub async fn call<T: DeserializeOwned>(
        &self,
        request: impl Fn(&Http) -> RequestBuilder,
    ) -> Result<T, Error> {
        let request = &request;
        self.tokens.authorize(|token| async move { self.http.send(request(&self.http), &token).await }).await
    }

    fn enter(&self, state: State) {
        self.status.send_if_modified(|status| std::mem::replace(&mut status.state, state) != state);
    }

    /// Reports a failure that another attempt may get over, and passes on one that none will.
    fn survive(&self, error: Error) -> Result<(), Error> {
        if self.tokens.are_spent(&error) {
            return Err(error);
        }
        (self.on_error)(&error);
        Ok(())
    }

    fn reads_are_stale(&self) {
        let _ = self.reads.send(ReadUpdate::Stale);
    }
}

struct Session {
    shared: Arc<Shared>,
    commands: mpsc::UnboundedReceiver<Command>,
    table: Table,
    /// Sockets in a row that did not open or did not last.
    failures: u32,
}

pub(crate) async fn run(shared: Arc<Shared>, commands: mpsc::UnboundedReceiver<Command>) {
    let mut session = Session { shared, commands, table: Table::default(), failures: 0 };
    // The app's callbacks run here. A panic must not leave it waiting, or pass for an orderly close.
    let ended = AssertUnwindSafe(session.run()).catch_unwind().await;
    let failure = ended.unwrap_or(Err(Error::Panicked)).err();
    session
        .shared
        .status
        .send_modify(|status| (status.state, status.failure) = (State::Closed, failure.clone()));
    if let Some(failure) = failure {
        session.table.drain().for_each(|entry| entry.fail(failure.clone()));
    }
}

impl Session {
    /// Returns when the app closes the client, or with the error that ends it.
    async fn run(&mut self) -> Result<(), Error> {
        while let Some(socket) = outage::bridge(self).await? {
            self.shared.enter(State::Connected);
            self.shared.reads_are_stale();
            let (opened, delivered) = (Instant::now(), self.table.delivered());
            let Err(error) = socket.serve(self).await else { break };
            self.shared.survive(error)?;
            self.shared.enter(State::Reconnecting);
            let healthy = opened.elapsed() >= HEALTHY_AFTER || self.table.delivered() > delivered;
            self.failures = if healthy { 1 } else { self.failures.saturating_add(1) };
        }
        Ok(())
    }
}
