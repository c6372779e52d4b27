//! Lets `tests/scenarios` drive this SDK. Commands come on stdin, and answers and news go to stdout,
//! one JSON object a line. `tests/scenarios/driver.js` describes them.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    thread,
    time::{Duration, UNIX_EPOCH},
};

use futures_util::StreamExt;
use seqgate_client::{
    Client, Credentials, Error, FileStore, InboxQuery, Message, NewEvent, Producer, Publisher, ReadUpdate,
    SubscribeOptions, Subscription, ids,
};
use serde_json::{Value, json};
use tokio::{
    sync::{Mutex, Notify, mpsc},
    task::JoinHandle,
};

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (commands, mut inbound) = mpsc::unbounded_channel();
    let (tokens, token_replies) = mpsc::unbounded_channel();
    thread::spawn(move || {
        for line in io::stdin().lines() {
            let command: Value =
                serde_json::from_str(&line.expect("stdin is text")).expect("a command is JSON");
            if command["op"] == "token" { tokens.send(command) } else { commands.send(command) }.ok();
        }
    });
    let mut driver = Driver {
        token_replies: Arc::new(Mutex::new(token_replies)),
        client: None,
        handlers: HashMap::new(),
        release: Arc::default(),
        producer: None,
    };
    while let Some(command) = inbound.recv().await {
        match driver.obey(&command).await {
            Ok(result) => say(json!({"answer": command["call"], "result": result})),
            Err(error) => say(json!({"answer": command["call"], "error": describe(&error)})),
        }
    }
}

fn say(news: Value) {
    println!("{news}");
}

fn describe(error: &Error) -> Value {
    json!({"code": error.code(), "message": error.to_string()})
}

fn text(value: &Value) -> &str {
    value.as_str().expect("the field is text")
}

fn number(value: &Value) -> u64 {
    value.as_u64().expect("the field is a number")
}

struct Driver {
    token_replies: Arc<Mutex<mpsc::UnboundedReceiver<Value>>>,
    client: Option<Client>,
    handlers: HashMap<String, JoinHandle<()>>,
    release: Arc<Notify>,
    producer: Option<Producer>,
}

impl Driver {
    async fn obey(&mut self, command: &Value) -> Result<Value, Error> {
        match text(&command["op"]) {
            "connect" => self.connect(command)?,
            "subscribe" => self.subscribe(command).await?,
            "unsubscribe" => self.unsubscribe(command).await,
            "subscribeTwice" => {
                drop(self.client().subscribe(options(&command["first"])).await?);
                self.subscribe(command).await?;
            }
            "release" => self.release.notify_one(),
            "close" => self.client().close().await,
            "inbox" => return self.inbox(command).await,
            _ => return self.backend(command).await,
        }
        Ok(Value::Null)
    }

    fn client(&self) -> &Client {
        self.client.as_ref().expect("`connect` comes first")
    }

    fn connect(&mut self, command: &Value) -> Result<(), Error> {
        let replies = self.token_replies.clone();
        let credentials = command["token"].as_str().map(Credentials::from).unwrap_or_else(|| {
            Credentials::provider(move || {
                let replies = replies.clone();
                async move {
                    say(json!({"news": "tokenWanted"}));
                    let reply = replies.lock().await.recv().await.unwrap_or_default();
                    reply["token"].as_str().map(str::to_owned).ok_or("the app's backend is down")
                }
            })
        });
        let mut builder = Client::builder(text(&command["url"]), credentials)
            .on_error(|error| say(json!({"news": "trouble", "error": describe(error)})));
        if let Some(id) = command["clientId"].as_str() {
            builder = builder.client_id(id);
        }
        if let Some(directory) = command["storeDir"].as_str() {
            builder = builder.store(FileStore::new(directory));
        }
        let client = self.client.insert(builder.connect()?);
        tokio::spawn(client.states().for_each(|state| async move {
            say(json!({"news": "state", "state": format!("{state:?}").to_lowercase()}));
        }));
        tokio::spawn(client.read_updates().for_each(|update| async move {
            match update {
                ReadUpdate::Changed(it) => say(json!({"news": "read", "read": it.read, "unread": it.unread})),
                _ => say(json!({"news": "readsStale"})),
            }
        }));
        Ok(())
    }

    async fn subscribe(&mut self, command: &Value) -> Result<(), Error> {
        let subscription = self.client().subscribe(options(command)).await?;
        let handler = handle(subscription, command.clone(), self.release.clone());
        self.handlers.insert(text(&command["name"]).to_owned(), tokio::spawn(handler));
        Ok(())
    }

    async fn unsubscribe(&mut self, command: &Value) {
        let handler = self.handlers.remove(text(&command["name"])).expect("the subscription exists");
        handler.abort();
        handler.await.ok();
    }

    async fn inbox(&self, command: &Value) -> Result<Value, Error> {
        let mut inbox = self.client().inbox();
        if let Some(channel) = command["channel"].as_str() {
            inbox = inbox.channel(channel);
        }
        let seqs: Vec<u64> = command["seqs"].as_array().into_iter().flatten().map(number).collect();
        let count = match text(&command["action"]) {
            "count" => inbox.count().await?,
            "read" => inbox.mark_read(&seqs).await?,
            "readUpTo" => inbox.mark_read_up_to(number(&command["seq"])).await?,
            "unread" => inbox.mark_unread(&seqs).await?,
            _ => {
                let query = InboxQuery::new().limit(3).unread_only(command["unreadOnly"] == true);
                let page = inbox
                    .list(command["before"].as_u64().into_iter().fold(query, InboxQuery::before))
                    .await?;
                let items =
                    page.notifications.iter().map(|item| json!([item.event.seq, item.read_at.is_some()]));
                return Ok(json!({"items": items.collect::<Value>(), "nextBefore": page.next_before}));
            }
        };
        Ok(count.unread.into())
    }

    async fn backend(&mut self, command: &Value) -> Result<Value, Error> {
        let publisher = || {
            let patience = Duration::from_secs(if command["retry"] == false { 0 } else { 60 });
            Publisher::new(text(&command["url"]), text(&command["apiKey"])).map(|it| it.retry_for(patience))
        };
        let events =
            || command["events"].as_array().into_iter().flatten().map(event).collect::<Result<Vec<_>, _>>();
        let published = match text(&command["op"]) {
            "publish" => vec![publisher()?.publish(&events()?[0]).await?],
            "publishBatch" => publisher()?.publish_batch(&events()?).await?,
            "commit" => {
                let producer = self.producer.as_mut().expect("`openProducer` comes first");
                producer.commit(&events()?, command["checkpoint"].as_str()).await?
            }
            "openProducer" => {
                let producer = self.producer.insert(publisher()?.producer(text(&command["name"])).await?);
                return Ok(json!({"epoch": producer.epoch(), "checkpoint": producer.checkpoint()}));
            }
            "putSnapshot" => {
                let (channel, seq) = (text(&command["channel"]), number(&command["seq"]));
                return Ok(publisher()?.put_snapshot(channel, seq, &command["payload"]).await?.stored.into());
            }
            "receipt" => {
                let receipt = publisher()?.receipt(text(&command["channel"]), text(&command["id"])).await?;
                return Ok(format!("{receipt:?}").to_lowercase().into());
            }
            other => panic!("there is no command {other}"),
        };
        Ok(published
            .iter()
            .map(|it| json!({"seq": it.seq, "id": it.id, "duplicate": it.duplicate}))
            .collect())
    }
}

fn options(command: &Value) -> SubscribeOptions {
    let options =
        SubscribeOptions::new().hints(command["hints"] == true).snapshot(command["snapshot"] == true);
    let options = command["channel"].as_str().into_iter().fold(options, SubscribeOptions::channel);
    let options = command["lastSeq"].as_u64().into_iter().fold(options, SubscribeOptions::last_seq);
    command["window"].as_u64().into_iter().fold(options, |options, window| options.window(window as u32))
}

fn event(fields: &Value) -> Result<NewEvent, Error> {
    let mut event = NewEvent::new(text(&fields["channel"]), text(&fields["type"]), &fields["payload"])?;
    if let Some(id) = fields["entityId"].as_str() {
        event = event.entity_id(id);
    }
    if let Some(seconds) = fields["ackWithin"].as_u64() {
        event = event.ack_within(Duration::from_secs(seconds));
    }
    match &fields["id"] {
        Value::Null => Ok(event),
        Value::String(id) => event.with_id(id),
        rule if rule["content"] == true => event.with_content_id(),
        rule => {
            let at = UNIX_EPOCH + Duration::from_millis(number(&rule["atMillis"]));
            event.with_id(&ids::window(
                text(&rule["key"]),
                Duration::from_secs(number(&rule["seconds"])),
                at,
            )?)
        }
    }
}

/// Tells of each delivery and acks it. The event at `holdAt` is not finished until a `release`.
async fn handle(mut subscription: Subscription, command: Value, release: Arc<Notify>) {
    let tell = |mut news: Value| {
        news["name"] = command["name"].clone();
        say(news);
    };
    while let Some(item) = subscription.next().await {
        let delivery = match item {
            Ok(delivery) => delivery,
            Err(error) => return tell(json!({"news": "failed", "error": describe(&error)})),
        };
        match delivery.message() {
            Message::Started { since, resumed, .. } => {
                tell(json!({"news": "started", "since": since, "resumed": resumed}));
            }
            Message::Event(event) => {
                let payload = event.payload.as_ref().map(|payload| payload.get());
                tell(json!({
                    "news": "event", "seq": event.seq, "id": event.id, "entityId": event.entity_id, "payload": payload,
                }));
                if command["holdAt"] == event.seq {
                    release.notified().await;
                }
            }
            Message::Gap { from, to, .. } => tell(json!({"news": "gap", "from": from, "to": to})),
            Message::Reset => tell(json!({"news": "reset"})),
            Message::Snapshot { as_of, payload, .. } => {
                tell(json!({"news": "snapshot", "asOf": as_of, "payload": payload.get()}));
            }
            _ => {}
        }
        if let Err(error) = delivery.ack().await {
            say(json!({"news": "trouble", "error": describe(&error)}));
        }
    }
}
