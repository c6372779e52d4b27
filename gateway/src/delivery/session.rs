//! One client's subscriptions, whatever carries them.
//!
//! There is no queue of events here. While the transport is full, positions simply stay behind.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use seqgate_protocol::{Channel, ClientId};
use tokio::time::{Instant, Sleep, sleep_until};

use super::{
    Delivery, DeliveryError, Key, Seat, Transport,
    fetch::Answer,
    frames,
    ledger::Slot,
    peers::Presence,
    subscription::{Output, Subscription},
};
use crate::{
    auth::{AuthError, Principal},
    clock,
    fanout::{Next, Watch},
    store::{Entry, Position, SeqRange},
    telemetry::metrics,
};

/// Each answer is written out whole, so this bounds what one connection can hold.
const QUESTIONS_AT_ONCE: usize = 4;

/// The writing half of a transport.
pub trait Sink {
    fn event(&mut self, entry: &Entry, hint: bool);
    /// `position` is where the client stands once it has seen this frame, if that changes.
    fn control(&mut self, frame: &str, position: Option<Position>);
    fn heartbeat(&mut self);
    fn is_full(&self) -> bool;
}

pub enum Ending {
    Refused(AuthError),
    Silent,
    Restart,
}

#[derive(Default)]
pub struct Options {
    pub start: Option<Position>,
    pub window: Option<u64>,
    pub hints: bool,
    pub snapshot: bool,
}

struct Stream {
    subscription: Subscription,
    watch: Watch,
    hints: bool,
    /// The position that the client claimed.
    claimed: Option<Position>,
    /// The highest seq that the client acked before the subscription was open.
    early_ack: u64,
    answer: Option<BoxFuture<'static, Answer>>,
    slot: Option<Arc<Slot>>,
}

pub struct Session {
    delivery: Arc<Delivery>,
    principal: Principal,
    presence: Presence,
    returning: bool,
    streams: Vec<Stream>,
    /// Where the next pump starts, so that a busy channel cannot starve the others.
    turn: usize,
    timer: Pin<Box<Sleep>>,
    heartbeat_at: Instant,
    /// `None` for a transport on which the client cannot speak.
    alive_at: Option<Instant>,
}

impl Session {
    pub fn open(
        delivery: Arc<Delivery>,
        seat: Seat,
        principal: Principal,
        client: Option<ClientId>,
        transport: Transport,
    ) -> Result<Self, DeliveryError> {
        let (returning, now) = (client.is_some(), Instant::now());
        let mut session = Self {
            presence: delivery.peers.join(seat, principal.name(), client, transport)?,
            heartbeat_at: now + delivery.limits.heartbeat,
            alive_at: (transport == Transport::Ws).then_some(now),
            timer: Box::pin(sleep_until(now)),
            streams: Vec::new(),
            turn: 0,
            returning,
            principal,
            delivery,
        };
        session.set_timer();
        Ok(session)
    }

    pub fn principal(&self) -> &Principal {
        &self.principal
    }

    pub fn welcome(&self) -> String {
        frames::welcome(&self.principal, &self.presence.client, self.delivery.limits.heartbeat)
    }

    /// Ends the subscriptions. The seat keeps a stopping node waiting until the transport has said goodbye.
    pub fn into_seat(self) -> Seat {
        self.presence.seat.clone()
    }

    pub fn note_life(&mut self) {
        self.alive_at = Some(Instant::now());
    }

    /// The caller has checked that the principal may read the channel.
    pub fn subscribe(&mut self, channel: &Channel, options: Options) -> Result<(), DeliveryError> {
        // Watching comes before the first read, so that no commit can fall between the two.
        let watch = self.delivery.hub.watch(channel, self.presence.waker.clone());
        self.unsubscribe(channel);
        if self.streams.len() >= self.delivery.limits.max_subscriptions {
            return Err(DeliveryError::TooManySubscriptions(self.streams.len()));
        }
        if self.streams.is_empty() {
            self.streams.reserve_exact(1);
        }
        let Options { start: claimed, window, hints, snapshot } = options;
        let subscription = Subscription::new(window, snapshot);
        self.streams.push(Stream {
            subscription,
            watch,
            hints,
            claimed,
            early_ack: 0,
            answer: None,
            slot: None,
        });
        Ok(())
    }

    pub fn unsubscribe(&mut self, channel: &str) {
        if let Some(place) = self.place_of(channel)
            && let Some(slot) = self.streams.remove(place).slot
        {
            self.presence.close_slot(&self.delivery.ledger, &slot);
        }
    }

    /// Returns whether it moved a position.
    pub fn ack(&mut self, channel: &str, seq: u64) -> bool {
        let Some(place) = self.place_of(channel) else { return false };
        self.streams[place].ack(seq, &self.delivery)
    }

    /// Takes a new token of the same user, and returns the channels that it no longer grants.
    pub fn refresh(&mut self, principal: Principal) -> Result<Vec<Channel>, AuthError> {
        if principal.name() != self.principal.name() {
            return Err(AuthError::Unauthorized("a refreshed token must be for the same user"));
        }
        let channels = self.streams.iter().map(|stream| stream.watch.channel());
        let lost: Vec<Channel> = channels.filter(|channel| !principal.may_read(channel)).cloned().collect();
        lost.iter().for_each(|channel| self.unsubscribe(channel));
        self.principal = principal;
        self.set_timer();
        Ok(lost)
    }

    /// Writes all that is due and fits. The task is woken when more is due; when the sink has room
    /// again, the caller must pump again by itself.
    pub fn pump(&mut self, cx: &mut Context, sink: &mut impl Sink) -> Result<(), Ending> {
        self.presence.waker.register(cx.waker());
        while self.timer.poll_unpin(cx).is_ready() {
            self.on_timer(sink)?;
        }
        if let Some(mail) = self.presence.take_mail(!sink.is_full()) {
            self.delivery.auth.check_standing(&self.principal).map_err(Ending::Refused)?;
            if mail.restart {
                return Err(Ending::Restart);
            }
            for (_, frame) in mail.notices.iter().filter(|(channel, _)| self.principal.may_read(channel)) {
                sink.control(frame, None);
            }
        }
        let mut asking = self.streams.iter().filter(|stream| stream.answer.is_some()).count();
        let (count, first) = (self.streams.len(), self.turn);
        let mut starved = false;
        for place in (first..first + count).map(|turn| turn % count) {
            if sink.is_full() {
                self.turn = place;
                return Ok(());
            }
            starved |= !self.pump_stream(place, &mut asking, cx, sink);
        }
        if starved && asking < QUESTIONS_AT_ONCE {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    /// Returns false if the stream has a question that must wait for its turn.
    fn pump_stream(
        &mut self,
        place: usize,
        asking: &mut usize,
        cx: &mut Context,
        sink: &mut impl Sink,
    ) -> bool {
        loop {
            let stream = &mut self.streams[place];
            if let Some(answer) = &mut stream.answer {
                let Poll::Ready(answer) = answer.poll_unpin(cx) else { return true };
                (stream.answer, *asking) = (None, *asking - 1);
                self.on_answer(place, &answer, sink);
                // Lets the streams behind this one ask before it asks again.
                self.turn = place + 1;
                cx.waker().wake_by_ref();
                return true;
            }
            if !stream.send_from_ring(&self.delivery, sink) {
                return true;
            }
            if *asking == QUESTIONS_AT_ONCE {
                return false;
            }
            *asking += 1;
            self.streams[place].answer = Some(self.ask(place));
        }
    }

    fn ask(&self, place: usize) -> BoxFuture<'static, Answer> {
        let (stream, delivery, returning) = (&self.streams[place], self.delivery.clone(), self.returning);
        let (key, claimed, question) = (self.key(place), stream.claimed, stream.subscription.question());
        if stream.subscription.is_open() {
            Box::pin(async move { delivery.answer_patiently(&key.channel, question).await })
        } else {
            Box::pin(async move { delivery.open(key, returning, claimed, question).await })
        }
    }

    fn on_answer(&mut self, place: usize, answer: &Answer, sink: &mut impl Sink) {
        let key = self.key(place);
        let (stream, ledger) = (&mut self.streams[place], &self.delivery.ledger);
        if let Some(start) = answer.start {
            stream.subscription.start_after(start);
        }
        let (mut sent, mut reset) = (0, false);
        stream.subscription.on_page(&answer.page, answer.snapshot.as_ref(), &mut |output| {
            sent += u64::from(matches!(output, Output::Event(_)));
            reset |= matches!(output, Output::Reset);
            write(sink, &key.channel, stream.hints, &output);
        });
        metrics::SENT.add(sent);
        if answer.from_buffer { &metrics::REPLAYED_FROM_BUFFER } else { &metrics::REPLAYED_FROM_LOG }
            .add(sent);

        if let Some(slot) = stream.slot.take_if(|_| reset) {
            self.presence.close_slot(ledger, &slot);
        }
        let progress = stream.subscription.progress();
        match &stream.slot {
            Some(slot) => ledger.record(slot, progress),
            None => {
                let settles = self.principal.settles(&key.channel);
                let slot = stream.slot.insert(self.presence.open_slot(ledger, key, progress, settles, reset));
                // It was sent before anything was, so it can only repeat an ack of an earlier connection.
                ledger.confirm(slot, std::mem::take(&mut stream.early_ack).min(progress.acked.seq));
            }
        }
    }

    fn on_timer(&mut self, sink: &mut impl Sink) -> Result<(), Ending> {
        let (now, limits) = (Instant::now(), &self.delivery.limits);
        self.delivery.auth.check_standing(&self.principal).map_err(Ending::Refused)?;
        if self.alive_at.is_some_and(|alive_at| alive_at + limits.idle_timeout <= now) {
            return Err(Ending::Silent);
        }
        if self.heartbeat_at <= now {
            self.heartbeat_at = now + limits.heartbeat;
            if !sink.is_full() {
                sink.heartbeat();
            }
        }
        self.set_timer();
        Ok(())
    }

    fn set_timer(&mut self) {
        let limits = &self.delivery.limits;
        let silent_at = self.alive_at.map(|alive_at| alive_at + limits.idle_timeout);
        let expires_at = self
            .principal
            .user()
            .map(|user| Instant::now() + clock::until(user.expires_at).min(limits.heartbeat));
        self.timer
            .as_mut()
            .reset([silent_at, expires_at].into_iter().flatten().fold(self.heartbeat_at, Instant::min));
    }

    fn key(&self, place: usize) -> Key {
        let channel = self.streams[place].watch.channel().clone();
        Key { user: self.principal.name(), client: self.presence.client.clone(), channel }
    }

    fn place_of(&self, channel: &str) -> Option<usize> {
        self.streams.iter().position(|stream| **stream.watch.channel() == *channel)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.streams
            .iter()
            .filter_map(|stream| stream.slot.as_ref())
            .for_each(|slot| self.delivery.ledger.close(slot));
    }
}

impl Stream {
    /// Returns whether only the log can say what comes next.
    fn send_from_ring(&mut self, delivery: &Delivery, sink: &mut impl Sink) -> bool {
        let room = self.subscription.room();
        if room == 0 || self.subscription.needs_log() {
            return room > 0;
        }
        let ring = self.watch.ring();
        let mut sent = 0;
        let ask = loop {
            match ring.next(self.subscription.cursor()) {
                Next::Send(entry) if sent < room && !sink.is_full() => {
                    self.subscription.on_entry(entry, &mut |output| {
                        write(sink, self.watch.channel(), self.hints, &output)
                    });
                    sent += 1;
                }
                Next::Send(_) | Next::Wait => break false,
                Next::AskLog => break sent < room && !sink.is_full(),
            }
        };
        drop(ring);
        if let Some(slot) = self.slot.as_ref().filter(|_| sent > 0) {
            metrics::SENT.add(sent);
            delivery.ledger.record(slot, self.subscription.progress());
        }
        ask
    }

    fn ack(&mut self, seq: u64, delivery: &Delivery) -> bool {
        let Some(slot) = &self.slot else {
            self.early_ack = self.early_ack.max(seq);
            return false;
        };
        delivery.ledger.confirm(slot, seq.min(self.subscription.cursor().seq));
        let Some(acked) = self.subscription.ack(seq) else { return false };
        delivery.ledger.record(slot, self.subscription.progress());
        metrics::ACKED.add(acked.events);
        if let Some(created_at) = acked.oldest {
            metrics::PUBLISH_TO_ACK_SECONDS.record((clock::now() - created_at).max(0) as f64 / 1000.0);
        }
        if let Some((after, through)) = acked.deadlines.filter(|_| slot.settles) {
            delivery.settler.settle(SeqRange { channel: self.watch.channel().clone(), after, through });
        }
        true
    }
}

fn write(sink: &mut impl Sink, channel: &Channel, hints: bool, output: &Output) {
    match output {
        Output::Event(entry) => return sink.event(entry, hints),
        Output::Gap { .. } => metrics::GAPS.add(1),
        Output::Reset => metrics::RESETS.add(1),
        Output::Subscribed { .. } | Output::Snapshot(_) => {}
    }
    if let Some((frame, position)) = frames::control(channel, output) {
        sink.control(&frame, position);
    }
}
