//! What `top` knows, and what each key does to it. No terminal, network or clock is in here.

use std::{collections::VecDeque, ops::ControlFlow, time::Instant};

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::stats::Stats;
use crate::cli::remote::terminal::printable;

/// More samples than any terminal has columns for.
const HISTORY: usize = 512;
const PAGE: u16 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Screen {
    Overview,
    Details,
    Help,
}

/// Events a second, between two samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rates {
    pub published: u64,
    pub sent: u64,
    pub acked: u64,
}

pub struct Model {
    pub stats: Stats,
    pub origin: String,
    /// Newest first. `None` where the gateway did not answer, or had restarted.
    pub history: VecDeque<Option<Rates>>,
    /// Why the last poll failed, and how many seconds old `stats` was by then.
    pub failure: Option<(String, u64)>,
    pub screen: Screen,
    pub scroll: u16,
    pub paused: bool,
    sampled_at: Instant,
}

impl Model {
    pub fn new(stats: Stats, origin: String, now: Instant) -> Self {
        let history = VecDeque::new();
        Self {
            stats,
            origin,
            history,
            failure: None,
            screen: Screen::Overview,
            scroll: 0,
            paused: false,
            sampled_at: now,
        }
    }

    pub fn record(&mut self, stats: Stats, origin: String, now: Instant) {
        if self.paused {
            return;
        }
        self.remember(rates(&self.stats, &stats, now.duration_since(self.sampled_at).as_secs_f64()));
        (self.stats, self.origin, self.sampled_at, self.failure) = (stats, origin, now, None);
    }

    pub fn fail(&mut self, reason: String, now: Instant) {
        if !self.paused {
            self.remember(None);
            self.failure = Some((printable(&reason), now.duration_since(self.sampled_at).as_secs()));
        }
    }

    /// Breaks if the key quits.
    pub fn press(&mut self, key: KeyEvent) -> ControlFlow<()> {
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                return ControlFlow::Break(());
            }
            KeyCode::Char('q') => return ControlFlow::Break(()),
            KeyCode::Char('?' | 'h') | KeyCode::F(1) => self.toggle(Screen::Help),
            KeyCode::Char('s') | KeyCode::Tab => self.toggle(Screen::Details),
            KeyCode::Esc => self.toggle(Screen::Overview),
            KeyCode::Char('p' | ' ') => self.paused = !self.paused,
            KeyCode::Down | KeyCode::Char('j') => self.scroll = self.scroll.saturating_add(1),
            KeyCode::Up | KeyCode::Char('k') => self.scroll = self.scroll.saturating_sub(1),
            KeyCode::PageDown => self.scroll = self.scroll.saturating_add(PAGE),
            KeyCode::PageUp => self.scroll = self.scroll.saturating_sub(PAGE),
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn toggle(&mut self, screen: Screen) {
        self.screen = if self.screen == screen { Screen::Overview } else { screen };
        self.scroll = 0;
    }

    fn remember(&mut self, rates: Option<Rates>) {
        self.history.truncate(HISTORY);
        self.history.push_front(rates);
    }
}

/// Totals belong to one run of one node, so a restart, or a balancer's choice of another node, gives no rate.
fn rates(before: &Stats, after: &Stats, seconds: f64) -> Option<Rates> {
    if before.node != after.node || after.uptime_seconds < before.uptime_seconds {
        return None;
    }
    let rate = |before: u64, after: u64| Some((after.checked_sub(before)? as f64 / seconds).ceil() as u64);
    let (before, after) = (before.totals, after.totals);
    Some(Rates {
        published: rate(before.published, after.published)?,
        sent: rate(before.sent, after.sent)?,
        acked: rate(before.acked, after.acked)?,
    })
}

#[cfg(test)]
mod tests {
    use super::{super::stats::sample, *};

    #[test]
    fn a_rate_comes_only_from_two_samples_of_one_run() {
        let published = |after| rates(&sample(10, 100, "a"), &after, 2.0).map(|rates| rates.published);
        assert_eq!(published(sample(12, 300, "a")), Some(100));
        assert_eq!(published(sample(1, 300, "a")), None);
        assert_eq!(published(sample(12, 5, "a")), None);
        assert_eq!(published(sample(12, 300, "b")), None);
    }
}
