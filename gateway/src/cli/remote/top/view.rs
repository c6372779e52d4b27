//! Draws the model: charts above three panels where there is room, and one scrolling list where there is not.

use ratatui::{
    Frame,
    layout::{Constraint, Layout, Rect},
    style::{Color, Style, Stylize},
    text::{Line, Span},
    widgets::{Block, BorderType, Padding, Paragraph, RenderDirection, Sparkline},
};

use super::{
    figures::{self, Row, Section},
    model::{Model, Rates, Screen},
};
use crate::cli::remote::terminal::count;

const WIDE: u16 = 80;
const PANEL_HEIGHT: u16 = 8;
const CHART_HEIGHT: u16 = 5;

struct Series {
    title: &'static str,
    color: Color,
    total: u64,
    rate: fn(Rates) -> u64,
}

impl Series {
    fn all(model: &Model) -> [Self; 3] {
        let totals = model.stats.totals;
        [
            Self {
                title: "Published",
                color: Color::Cyan,
                total: totals.published,
                rate: |rates| rates.published,
            },
            Self { title: "Sent", color: Color::Blue, total: totals.sent, rate: |rates| rates.sent },
            Self { title: "Acked", color: Color::Green, total: totals.acked, rate: |rates| rates.acked },
        ]
    }

    fn now(&self, model: &Model) -> String {
        let latest = model.history.front().copied().flatten();
        latest.map_or("-".into(), |rates| format!("{}/s", count((self.rate)(rates))))
    }
}

pub fn draw(frame: &mut Frame, model: &mut Model) {
    let area = frame.area();
    let notices = notices(model, area.width);
    let notice_height = u16::try_from(notices.len()).unwrap_or(u16::MAX).min(area.height / 2);
    let heights = [
        Constraint::Length(1),
        Constraint::Length(notice_height),
        Constraint::Fill(1),
        Constraint::Length(1),
    ];
    let [header_area, notice_area, body, footer_area] = Layout::vertical(heights).areas(area);
    frame.render_widget(header(model, area.width), header_area);
    frame.render_widget(Paragraph::new(notices), notice_area);

    let fits = area.width >= WIDE && body.height >= PANEL_HEIGHT + CHART_HEIGHT;
    let more = match model.screen {
        Screen::Overview if fits => {
            dashboard(frame, model, body);
            false
        }
        Screen::Overview => {
            let sections =
                std::iter::once(throughput(model)).chain(figures::overview(&model.stats)).collect();
            list(frame, sections, &mut model.scroll, body)
        }
        Screen::Details => list(frame, figures::details(&model.stats), &mut model.scroll, body),
        Screen::Help => list(frame, figures::help(), &mut model.scroll, body),
    };
    frame.render_widget(footer(model, area.width, more), footer_area);
}

fn header(model: &Model, width: u16) -> Line<'static> {
    let status = match (model.paused, &model.failure) {
        (true, _) => " PAUSED ".black().on_yellow(),
        (false, Some(_)) => " RECONNECTING ".white().on_red(),
        (false, None) => " LIVE ".black().on_green(),
    };
    let (version, node) = (&model.stats.version.0, &model.stats.node.0);
    let place =
        if width >= WIDE { format!(" {version}  {node}  {}", model.origin) } else { format!("  {node}") };
    Line::from(vec![status.bold(), " seqgate".bold(), place.into()])
}

fn notices(model: &Model, width: u16) -> Vec<Line<'static>> {
    let failure = model.failure.iter().map(|(reason, age)| format!("Figures are {age}s old: {reason}"));
    let alerts =
        model.stats.alerts.iter().map(|alert| format!("ALERT {}: {}", alert.name.0, alert.message.0));
    let lines = failure.chain(alerts).flat_map(|notice| wrap(&notice, width.into()));
    let lines: Vec<_> = lines.map(|line| Line::from(line).red().bold()).collect();
    if lines.is_empty() { vec![Line::from("No alerts").green()] } else { lines }
}

fn footer(model: &Model, width: u16, more: bool) -> Line<'static> {
    let other = if model.screen == Screen::Details { "overview" } else { "settings" };
    let mut keys = vec![("q", "quit"), ("?", "help")];
    keys.extend(more.then_some(("↓", "more")));
    keys.push(("s", other));
    keys.extend((width >= 50).then_some(("p", if model.paused { "go on" } else { "pause" })));
    keys.into_iter().flat_map(|(key, action)| [key.cyan().bold(), format!(" {action}  ").into()]).collect()
}

fn dashboard(frame: &mut Frame, model: &Model, area: Rect) {
    let [charts, panels] =
        Layout::vertical([Constraint::Fill(1), Constraint::Length(PANEL_HEIGHT)]).areas(area);
    let columns = Layout::horizontal([Constraint::Fill(1); 3]);
    let stacked = charts.height >= 3 * CHART_HEIGHT;
    let charts: [Rect; 3] = if stacked {
        Layout::vertical([Constraint::Fill(1); 3]).areas(charts)
    } else {
        columns.areas(charts)
    };
    for (series, area) in Series::all(model).into_iter().zip(charts) {
        let samples = model.history.iter().take(area.width.saturating_sub(4).into());
        let samples: Vec<u64> = samples.map(|rates| rates.map_or(0, series.rate)).collect();
        let peak = samples.iter().copied().max().unwrap_or(0);
        let total = format!(" {} in all ", count(series.total));
        let caption = if area.width >= 40 { format!(" peak {}/s ·{total}", count(peak)) } else { total };
        let block = panel(&format!("{} {}", series.title, series.now(model)))
            .title_bottom(Line::from(caption).right_aligned());
        let chart =
            Sparkline::default().data(samples).direction(RenderDirection::RightToLeft).fg(series.color);
        frame.render_widget(chart, block.inner(area));
        frame.render_widget(block, area);
    }
    for (section, area) in figures::overview(&model.stats).into_iter().zip(columns.areas::<3>(panels)) {
        let block = panel(section.title);
        let width = usize::from(block.inner(area).width);
        let lines = section.rows.into_iter().map(|row| {
            let indent = width.saturating_sub(row.value.chars().count());
            Line::from(vec![format!("{:indent$}", row.label).into(), value(&row, row.value.clone())])
        });
        frame.render_widget(Paragraph::new(lines.collect::<Vec<_>>()).block(block), area);
    }
}

fn panel(title: &str) -> Block<'static> {
    Block::bordered()
        .border_type(BorderType::Rounded)
        .padding(Padding::horizontal(1))
        .title(format!(" {title} ").bold())
}

fn value(row: &Row, text: String) -> Span<'static> {
    Span::styled(text, if row.alarming { Style::new().red().bold() } else { Style::new().bold() })
}

fn throughput(model: &Model) -> Section {
    let row = |series: Series| Row { label: series.title.into(), value: series.now(model), alarming: false };
    Section { title: "Throughput", rows: Series::all(model).map(row).into() }
}

/// Returns whether there is more below.
fn list(frame: &mut Frame, sections: Vec<Section>, scroll: &mut u16, area: Rect) -> bool {
    let width = usize::from(area.width);
    let longest =
        sections.iter().flat_map(|section| &section.rows).map(|row| row.label.chars().count()).max();
    let indent = (longest.unwrap_or(0) + 4).min(width * 2 / 3);
    let mut lines = Vec::new();
    for section in sections {
        lines.push(Line::from(section.title).cyan().bold());
        for row in section.rows {
            let mut label = format!("  {} ", row.label);
            if label.chars().count() > indent {
                lines.push(Line::from(std::mem::take(&mut label)));
            }
            for part in wrap(&row.value, width - indent) {
                lines.push(Line::from(vec![
                    format!("{:indent$}", std::mem::take(&mut label)).into(),
                    value(&row, part),
                ]));
            }
        }
    }
    let last = u16::try_from(lines.len()).unwrap_or(u16::MAX).saturating_sub(area.height);
    *scroll = last.min(*scroll);
    frame.render_widget(Paragraph::new(lines).scroll((*scroll, 0)), area);
    *scroll < last
}

/// Breaks at spaces where it can. Ratatui can wrap too, but does not say how many lines that takes.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let (mut lines, mut rest) = (Vec::new(), text);
    while let Some((end, _)) = rest.char_indices().nth(width.max(1)) {
        let (line, after) = rest.split_at(rest[..end].rfind(' ').map_or(end, |space| space + 1));
        lines.push(line.to_owned());
        rest = after;
    }
    lines.push(rest.to_owned());
    lines
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use ratatui::{Terminal, backend::TestBackend};

    use super::{super::stats::sample, *};

    fn render(screen: Screen, width: u16, height: u16) -> String {
        let mut model =
            Model::new(sample(1, 1, "a\u{1b}[2J\u{9b}b"), "http://gateway".into(), Instant::now());
        model.fail("é\u{7}".repeat(20), Instant::now());
        model.screen = screen;
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, &mut model)).unwrap();
        terminal.backend().buffer().content().iter().map(|cell| cell.symbol()).collect()
    }

    #[test]
    fn every_screen_is_drawn_at_any_size_without_a_control_character() {
        for screen in [Screen::Overview, Screen::Details, Screen::Help] {
            for (width, height) in
                [(0, 0), (1, 1), (3, 40), (36, 12), (79, 24), (80, 24), (200, 5), (200, 60)]
            {
                assert!(!render(screen, width, height).chars().any(char::is_control));
            }
        }
        assert!(render(Screen::Overview, 120, 30).contains(r"ALERT a\u001b[2J\u009bb"));
    }
}
