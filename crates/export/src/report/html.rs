//! Pieces of a page. Text becomes markup only through [`escape`].

use crate::chart::escape;

/// `content` is markup.
pub fn element(tag: &str, class: &str, content: &str) -> String {
    match class {
        "" => format!("<{tag}>{content}</{tag}>"),
        _ => format!("<{tag} class=\"{class}\">{content}</{tag}>"),
    }
}

pub fn text(tag: &str, class: &str, text: &str) -> String {
    element(tag, class, &escape(text))
}

/// A box with a title. Without content there is none.
pub fn card(class: &str, title: &str, note: &str, content: &str) -> String {
    if content.is_empty() {
        return String::new();
    }
    element("article", class, &(text("h3", "", title) + &text("p", "note", note) + content)) + "\n"
}

pub fn section(title: &str, cards: &[String]) -> String {
    match cards.concat() {
        cards if cards.is_empty() => cards,
        cards => element("section", "", &(text("h2", "", title) + &element("div", "cards", &cards))) + "\n",
    }
}

/// Each row's first cell names it. Cells are markup. Without rows there is no table.
pub fn table(headings: &[String], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let row = |tag, cells: &[String]| {
        element("tr", "", &cells.iter().map(|cell| element(tag, "", cell)).collect::<String>()) + "\n"
    };
    match rows.into_iter().map(|cells| row("td", &cells)).collect::<String>() {
        rows if rows.is_empty() => rows,
        rows => element("div", "scroll", &element("table", "", &(row("th", headings) + &rows))),
    }
}

/// A figure above a bar that fills `share` of the width.
pub fn bar(colour: &str, figure: &str, share: f64) -> String {
    let width = if share.is_finite() { 100.0 * share.clamp(0.0, 1.0) } else { 0.0 };
    format!("{}<i class=\"bar {colour}\" style=\"width:{width:.1}%\"></i>", escape(figure))
}
