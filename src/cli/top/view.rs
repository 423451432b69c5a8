//! Draws the screen. Every name from the server goes through `printable` or `fitted`.

use flowcache_base::text::{printable, span};
use flowcache_runtime::control::reply::{FlowRow, Sample};
use flowcache_runtime::control::request::Sort;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, RenderDirection, Row, Sparkline, Table, Wrap};

use super::format::{ACCENT, bar, count, file_name, fitted, panel, scaled};
use super::state::{SORTS, State};
use crate::cli::ctl::age;

const SMALLEST: (u16, u16) = (72, 18);
const LATENCY_WIDTH: u16 = 40;

pub fn draw(frame: &mut Frame, state: &State) {
    let area = frame.area();
    if area.width < SMALLEST.0 || area.height < SMALLEST.1 {
        let notice = format!("The window is too small: top needs {} by {}. Press q to quit.", SMALLEST.0, SMALLEST.1);
        return frame.render_widget(Paragraph::new(notice).wrap(Wrap { trim: true }), area);
    }
    let bands = [Length(1), Length(7), Length((area.height / 4).clamp(5, 10)), Fill(1), Length(1)];
    let [top, upper, middle, lower, bottom] = Layout::vertical(bands).areas(area);
    let [left, right] = Layout::horizontal([Fill(1), Length(LATENCY_WIDTH)]).spacing(2).areas(upper);
    frame.render_widget(heading(state, area.width.into()), top);
    traffic(frame, left, state);
    latency(frame, right, &state.now);
    let [left, right] = Layout::horizontal([Fill(1), Length(LATENCY_WIDTH)]).spacing(2).areas(middle);
    applications(frame, left, &state.now);
    let [rates, causes] = Layout::vertical([Length(3), Fill(1)]).areas(right);
    hit_rates(frame, rates, state);
    drops(frame, causes, state);
    match state.shows_talkers {
        true => super::talkers::draw(frame, lower, state.now.top.as_ref()),
        false => flows(frame, lower, state),
    }
    frame.render_widget(keys(state), bottom);
}

fn heading(state: &State, width: usize) -> Line<'static> {
    let Sample { seconds, workers, ref rules, is_dry_run, rollback_in_seconds, .. } = state.now;
    let mut parts = vec![" flowcache ".bold().black().bg(ACCENT)];
    let notices = [
        state.silence().map(|silence| format!("no answer for {} s", silence.as_secs())),
        state.is_paused.then(|| "paused".into()),
        rollback_in_seconds.map(|left| format!("rolls back in {left:.0} s")),
        is_dry_run.then(|| "dry run".into()),
    ];
    parts.extend(notices.into_iter().flatten().flat_map(|text| [" ".into(), format!(" {text} ").black().on_yellow()]));
    if workers > 0 {
        let role = rules.as_deref().map_or("monitor".into(), |path| fitted(file_name(path), 24));
        let plural = if workers == 1 { "" } else { "s" };
        parts.push(format!("  {role}  up {}  {workers} worker{plural}", age(seconds)).into());
    }
    let room = width.saturating_sub(parts.iter().map(Span::width).sum::<usize>() + 2);
    parts.push(format!("  {:>room$}", fitted(&state.socket, room)).dark_gray());
    parts.into()
}

fn traffic(frame: &mut Frame, area: Rect, state: &State) {
    let [figures, chart] = Layout::vertical([Length(3), Fill(1)]).areas(panel(frame, area, "Traffic", ""));
    let line = |name: &str, value: String, note: String| {
        Line::from(vec![format!("{name:<8}").into(), format!("{value:>12}").bold(), format!("  {note}").gray()])
    };
    let now = &state.now;
    let open = format!("{} of {}", count(now.open_flows as f64), count(now.max_flows as f64));
    let lines = vec![
        line("Packets", scaled(state.rate(|it| it.packets)) + "pps", count(now.packets as f64) + " in all"),
        line("Bits", scaled(8.0 * state.rate(|it| it.bytes)) + "bit/s", scaled(now.bytes as f64) + "B in all"),
        line("Flows", count(state.rate(|it| it.new_flows)) + " new/s", open),
    ];
    frame.render_widget(Paragraph::new(lines), figures);
    let shown: Vec<_> = state.history.iter().copied().take(chart.width.into()).collect();
    // The room above the peak keeps it clear of the figures.
    let scale = shown.iter().max().map_or(0, |peak| peak + peak / 5);
    let sparkline = Sparkline::default().data(shown).max(scale).direction(RenderDirection::RightToLeft);
    frame.render_widget(sparkline.green(), chart);
}

fn latency(frame: &mut Frame, area: Rect, now: &Sample) {
    let area = panel(frame, area, "Latency", "");
    let mut lines = vec![Line::from(format!("{:<13}{:>9}{:>9}{:>9}", "", "p50", "p99", "max")).gray()];
    for (index, row) in now.latencies.iter().enumerate() {
        let [p50, p99, max] =
            [row.p50, row.p99, row.max].map(|time| if row.count == 0 { "-".into() } else { span(time) });
        let line = Line::from(format!("{:<13}{p50:>9}{p99:>9}{max:>9}", fitted(&row.path.replace('_', " "), 13)));
        lines.push(if index == 0 { line.bold() } else { line });
    }
    frame.render_widget(Paragraph::new(lines), area);
}

fn hit_rates(frame: &mut Frame, area: Rect, state: &State) {
    let area = panel(frame, area, "Hit rates", &format!(" now{:>9}", "overall"));
    let line = |name: &str, hits: fn(&Sample) -> u64, asks: fn(&Sample) -> u64| {
        let share = |hits: u64, asks: u64| match asks {
            0 => "-".into(),
            _ => format!("{:.1}%", 100.0 * hits.min(asks) as f64 / asks as f64),
        };
        let (lately, overall) = (share(state.gain(hits), state.gain(asks)), share(hits(&state.now), asks(&state.now)));
        Line::from(vec![format!("{name:<22}").into(), format!("{lately:>9}").bold(), format!("{overall:>9}").into()])
    };
    let lines = vec![
        line("Flow cache", |it| it.cache_probe_hits.unwrap_or(it.cache_hits), |it| it.cache_hits + it.cache_misses),
        line("Class cache", |it| it.labelled.saturating_sub(it.inferences), |it| it.labelled),
    ];
    frame.render_widget(Paragraph::new(lines), area);
}

/// The causes at work now come first.
fn drops(frame: &mut Frame, area: Rect, state: &State) {
    let title = if state.now.is_dry_run { "Would drop" } else { "Drops" };
    let area = panel(frame, area, title, &format!(" per s{:>9}", "in all"));
    let rate = |cause: &String| state.rate(|sample| sample.drops.get(cause).copied().unwrap_or(0));
    let mut causes: Vec<_> = state.now.drops.iter().map(|(cause, &all)| (rate(cause), all, cause.clone())).collect();
    causes.sort_by(|one, other| other.0.total_cmp(&one.0).then(other.1.cmp(&one.1)));
    let room = usize::from(area.height).max(1);
    if causes.len() > room {
        let rest = causes.split_off(room - 1);
        let name = format!("{} other causes", rest.len());
        causes.push((rest.iter().map(|cause| cause.0).sum(), rest.iter().map(|cause| cause.1).sum(), name));
    }
    let line = |(rate, all, cause): &(f64, u64, String)| {
        let text = format!("{:<22}{:>9}{:>9}", fitted(&cause.replace('_', " "), 22), count(*rate), count(*all as f64));
        if *rate > 0.0 { Line::from(text).light_red() } else { Line::from(text) }
    };
    let lines = if causes.is_empty() { vec![Line::from("none").gray()] } else { causes.iter().map(line).collect() };
    frame.render_widget(Paragraph::new(lines), area);
}

fn applications(frame: &mut Frame, area: Rect, now: &Sample) {
    let area = panel(frame, area, "Applications", &format!(" open{:>9}", "bytes"));
    let name_width = now.apps.iter().map(|app| app.label.chars().count()).max().unwrap_or(0).min(14);
    let bar_width = usize::from(area.width).saturating_sub(name_width + 17);
    let most = now.apps.first().map_or(0, |app| app.bytes);
    let rows = now.apps.iter().map(|app| {
        Row::new([
            Line::from(fitted(&app.label, name_width)),
            Line::from(bar(app.bytes, most, bar_width)).blue(),
            Line::from(count(app.open_flows as f64)).right_aligned(),
            Line::from(scaled(app.bytes as f64) + "B").right_aligned(),
        ])
    });
    frame.render_widget(Table::new(rows, [Length(name_width as u16), Fill(1), Length(5), Length(8)]), area);
}

struct Column {
    name: &'static str,
    width: u16,
    /// A column of figures, which is the one that this sorts by.
    sort: Option<Sort>,
    text: fn(&FlowRow) -> String,
}

const fn words(name: &'static str, width: u16, text: fn(&FlowRow) -> String) -> Column {
    Column { name, width, sort: None, text }
}

const fn figures(name: &'static str, width: u16, sort: Sort, text: fn(&FlowRow) -> String) -> Column {
    Column { name, width, sort: Some(sort), text }
}

/// As many as fit. The one that the flows are sorted by always does.
fn columns(state: &State, width: u16) -> Vec<Column> {
    const WIDEST_IPV4: u16 = 21;
    let widest = |end: usize| state.now.flows.iter().map(|flow| flow.ends()[end].len() as u16).max().unwrap_or(0);
    let [client, server] = [0, 1].map(|end| widest(end).clamp(WIDEST_IPV4, (width / 5).max(WIDEST_IPV4)));
    let labels = state.now.apps.iter().map(|app| app.label.chars().count().min(12) as u16);
    let mut columns = vec![
        words("PROTO", 5, |flow| flow.proto.replace("IPv6-ICMP", "ICMP6")),
        words("CLIENT", client, |flow| flow.ends()[0].clone()),
        words("SERVER", server, |flow| flow.ends()[1].clone()),
        words("APP", labels.fold(3, u16::max), FlowRow::application),
        figures("BIT/S", 7, Sort::Rate, |flow| count(flow.bits_per_second)),
        figures("BYTES", 7, Sort::Bytes, |flow| count(flow.bytes() as f64)),
        figures("PKTS", 6, Sort::Packets, |flow| count(flow.packets() as f64)),
        figures("DROPS", 6, Sort::Drops, |flow| count(flow.pkts_dropped as f64)),
        figures("AGE", 6, Sort::Age, |flow| age(flow.age)),
    ];
    let occasional = [
        words("SNAT", 0, |flow| flow.translated_ends()[0].clone()),
        words("DNAT", 0, |flow| flow.translated_ends()[1].clone()),
        words("NAME", 0, |flow| flow.server_name.clone().unwrap_or_default()),
    ];
    // They go before the lesser figures, if any flow has them.
    let place = columns.iter().position(|column| column.sort == Some(Sort::Packets)).unwrap_or(columns.len());
    let used = occasional.into_iter().filter_map(|column| {
        let widest =
            state.now.flows.iter().map(|flow| (column.text)(flow).len() as u16).max().filter(|&len| len > 0)?;
        Some(Column { width: widest.clamp(column.name.len() as u16, (width / 5).max(WIDEST_IPV4)), ..column })
    });
    columns.splice(place..place, used);
    let needed = |columns: &[Column]| columns.iter().map(|column| column.width + 1).sum::<u16>() - 1;
    while needed(&columns) > width
        && let Some(last) = columns.iter().rposition(|column| column.sort != Some(state.sort))
    {
        columns.remove(last);
    }
    let rest = width.saturating_sub(needed(&columns) + 1);
    columns.extend((state.now.rules.is_some() && rest >= 12).then_some(words(" RULE", rest, rule)));
    columns
}

/// By its comment, if it has one.
fn rule(flow: &FlowRow) -> String {
    let name = flow.comment.as_deref().or(flow.rule.as_deref().map(file_name)).unwrap_or_default();
    format!(" {} {}", flow.action.as_deref().unwrap_or_default(), printable(name))
}

fn flows(frame: &mut Frame, area: Rect, state: &State) {
    let area = panel(frame, area, "Top flows", "");
    let columns = columns(state, area.width);
    let cell = |column: &Column, text: &str| {
        let line = Line::from(fitted(text, column.width.into()));
        let line = if column.sort.is_some() { line.right_aligned() } else { line };
        if column.sort == Some(state.sort) { line.bold() } else { line }
    };
    let heading = |column: &Column| match column.sort == Some(state.sort) {
        true => cell(column, &format!("▼{}", column.name)).fg(ACCENT),
        false => cell(column, column.name).gray(),
    };
    let row = |flow: &FlowRow| {
        let is_refused = matches!(flow.action.as_deref(), Some("drop" | "reject"));
        let style = if is_refused { Style::new().light_red() } else { Style::new() };
        Row::new(columns.iter().map(|column| cell(column, &(column.text)(flow)))).style(style)
    };
    let table = Table::new(state.now.flows.iter().map(row), columns.iter().map(|column| Length(column.width)));
    frame.render_widget(table.header(Row::new(columns.iter().map(heading))), area);
}

fn keys(state: &State) -> Line<'static> {
    let key = |key: &'static str, rest: &'static str| [key.bold().fg(ACCENT), rest.into(), "  ".into()];
    let sort = |&(name, sort): &(&'static str, Sort)| {
        let [letter, rest, gap] = key(&name[..1], &name[1..]);
        if sort == state.sort { [letter.underlined(), rest.underlined(), gap] } else { [letter, rest, gap] }
    };
    let others =
        [key("t", "alkers"), key("space", if state.is_paused { " resume" } else { " pause" }), key("q", " quit")];
    ["sort by ".gray()].into_iter().chain(SORTS.iter().map(sort).chain(others).flatten()).collect()
}
