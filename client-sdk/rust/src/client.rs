//! The app's handle on a connection. The work happens in the session's task.

use std::{fmt, sync::Arc};

use futures_util::Stream;
use seqgate_protocol::{Channel, ClientId, MAX_SEQ};
use tokio::sync::{broadcast, mpsc, oneshot, watch};

use crate::{
    Credentials, Error, Inbox, Position, PositionStore, ReadUpdate, SubscribeOptions, Subscription,
    bookmark::{Bookmark, Bookmarks, blocking},
    http::Http,
    ids, inbox,
    session::{self, Command, Shared, Status},
    subscription::Acker,
    token::Tokens,
};

/// How the client is reaching the gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// The first attempt is under way.
    Connecting,
    /// On a WebSocket.
    Connected,
    /// On long polling, while a WebSocket is tried again in the background.
    Polling,
    /// Cut off, and trying again.
    Reconnecting,
    /// Closed by the app, or refused for good.
    Closed,
}

/// Settings for a [`Client`].
#[must_use]
pub struct ClientBuilder {
    url: String,
    credentials: Credentials,
    client_id: Option<String>,
    bookmarks: Option<Arc<Bookmarks>>,
    on_error: Box<dyn Fn(&Error) + Send + Sync>,
}

impl ClientBuilder {
    /// Names this app instance to the gateway, which then remembers its acks. Random by default.
    pub fn client_id(mut self, id: impl Into<String>) -> Self {
        self.client_id = Some(id.into());
        self
    }

    /// Saves each acked position, and resumes from it in the next run.
    pub fn store(mut self, store: impl PositionStore) -> Self {
        self.bookmarks = Some(Arc::new(Bookmarks::new(store)));
        self
    }

    /// Is told of each failure that the client gets over by itself. It must not block.
    pub fn on_error(mut self, report: impl Fn(&Error) + Send + Sync + 'static) -> Self {
        self.on_error = Box::new(report);
        self
    }

    /// Starts to connect in a task of the current Tokio runtime. It does not wait for the gateway.
    pub fn connect(self) -> Result<Client, Error> {
        let runtime =
            tokio::runtime::Handle::try_current().map_err(|error| Error::Invalid(error.to_string()))?;
        let client_id: ClientId = self.client_id.unwrap_or_else(ids::random).parse()?;
        let shared = Arc::new(Shared {
            http: Http::new(&self.url)?,
            tokens: Tokens::new(self.credentials),
            client_id,
            on_error: self.on_error,
            status: watch::Sender::new(Status { state: State::Connecting, user: None, failure: None }),
            reads: broadcast::Sender::new(64),
        });
        let (commands, inbound) = mpsc::unbounded_channel();
        runtime.spawn(session::run(shared.clone(), inbound));
        Ok(Client { shared, commands, bookmarks: self.bookmarks })
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").field("client_id", &self.client_id).finish_non_exhaustive()
    }
}

/// One user's connection, with any number of subscriptions. Clones share it.
///
/// It ends with [`close`](Self::close), or when every clone, subscription and delivery has been dropped.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    commands: mpsc::UnboundedSender<Command>,
    bookmarks: Option<Arc<Bookmarks>>,
}

impl Client {
    /// `url` is the gateway's base address, with the scheme `http`, `https`, `ws` or `wss`.
    pub fn builder(url: impl Into<String>, credentials: impl Into<Credentials>) -> ClientBuilder {
        ClientBuilder {
            url: url.into(),
            credentials: credentials.into(),
            client_id: None,
            bookmarks: None,
            on_error: Box::new(|_| {}),
        }
    }

    /// Subscribes to one channel. It waits for the first token, but not for the gateway: a refusal comes
    /// through the stream.
    pub async fn subscribe(&self, options: SubscribeOptions) -> Result<Subscription, Error> {
        let user = self.user().await?;
        let channel: Channel = match (&options.channel, &user) {
            (Some(channel), _) => channel.parse()?,
            (None, Some(user)) => format!("user:{user}").parse()?,
            (None, None) => {
                return Err(Error::Invalid("name a channel: only a user has one of their own".into()));
            }
        };
        let bookmark = self.bookmarks.as_ref().map(|bookmarks| bookmarks.open(user, &channel));
        let start = match options.after {
            Some(position) => Some(position),
            None => self.saved_position(bookmark.clone()).await.or(options.initial),
        };
        // The gateway would close the socket, which the other subscriptions share, on every attempt.
        if start.is_some_and(|start| start.seq > MAX_SEQ) {
            return Err(Error::Invalid(format!("the seq to start after must be at most {MAX_SEQ}")));
        }
        let acker = Acker::new(channel, bookmark, self.commands.clone());
        let (subscription, entry) = session::subscription(acker, start, options.settings);
        let (reply, answer) = oneshot::channel();
        self.commands.send(Command::Subscribe(Box::new(entry), reply)).map_err(|_| self.failure())?;
        answer.await.map_err(|_| self.failure())??;
        Ok(subscription)
    }

    /// The state now.
    pub fn state(&self) -> State {
        self.shared.status.borrow().state
    }

    /// The state now, then each change, ending with [`State::Closed`]. A slow reader sees only the latest.
    pub fn states(&self) -> impl Stream<Item = State> + Send + Unpin + use<> {
        let start = (self.shared.status.subscribe(), None);
        Box::pin(futures_util::stream::unfold(start, |(mut status, last)| async move {
            if last == Some(State::Closed) {
                return None;
            }
            let state = status.wait_for(|status| Some(status.state) != last).await.ok()?.state;
            Some((state, (status, Some(state))))
        }))
    }

    /// The read state of the user's own channel.
    pub fn inbox(&self) -> Inbox {
        Inbox::new(self.shared.clone())
    }

    /// What the user marks as read or unread, on any device and channel, from now on.
    pub fn read_updates(&self) -> impl Stream<Item = ReadUpdate> + Send + Unpin + use<> {
        inbox::updates(self.shared.reads.subscribe(), self.shared.status.subscribe())
    }

    /// Sends the acks that are still due, ends every subscription and disconnects.
    pub async fn close(&self) {
        if self.commands.send(Command::Close).is_ok() {
            self.commands.closed().await;
        }
    }

    async fn user(&self) -> Result<Option<String>, Error> {
        let mut status = self.shared.status.subscribe();
        let known = status.wait_for(|status| status.user.is_some() || status.state == State::Closed).await;
        let user = known.ok().and_then(|status| status.user.clone());
        user.ok_or_else(|| self.failure())
    }

    /// A store that cannot be read is reported, and the subscription runs without what it held.
    async fn saved_position(&self, bookmark: Option<Arc<Bookmark>>) -> Option<Position> {
        let bookmark = bookmark?;
        blocking(move || bookmark.load()).await.unwrap_or_else(|error| {
            (self.shared.on_error)(&error);
            None
        })
    }

    fn failure(&self) -> Error {
        self.shared.status.borrow().failure.clone().unwrap_or(Error::Closed)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("state", &self.state()).finish_non_exhaustive()
    }
}
