//! The drawing surface that all figures share. Every piece of text passes through [`escaped`].

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Narrow enough that text stays legible when a phone scales the figure down.
pub(super) const FIGURE_WIDTH: f64 = 420.0;
pub(super) const INK: &str = "#1f2933";
pub(super) const MUTED: &str = "#52606d";
pub(super) const GRID: &str = "#e1e5ea";
/// A generous mean for sans-serif text at the figures' size of 12.
const CHARACTER_WIDTH: f64 = 6.7;

/// The first six are Okabe and Ito's, which stay apart for colour-blind readers.
const PALETTE: [&str; 12] = [
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#5b3a9b", "#8c6d31",
    "#b5bd00", "#222222", "#9aa5b1", "#f4b6a6",
];

pub(super) fn color(index: usize) -> &'static str {
    PALETTE[index % PALETTE.len()]
}

/// Escapes text for an XML element or a quoted attribute.
pub(super) fn escaped(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&#39;"),
            '\n' | '\t' => escaped.push(character),
            _ if character.is_control() => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}

pub(super) fn text_width(text: &str) -> f64 {
    text.width() as f64 * CHARACTER_WIDTH
}

/// `text`, cut with an ellipsis if it is wider than `width`.
pub(super) fn shortened(text: &str, width: f64) -> String {
    if text_width(text) <= width {
        return text.to_owned();
    }
    let mut used = CHARACTER_WIDTH;
    let fits = |character: &char| {
        used += character.width().unwrap_or(1) as f64 * CHARACTER_WIDTH;
        used <= width
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
}

pub(super) struct Svg {
    width: f64,
    body: String,
}

impl Svg {
    pub(super) fn new(width: f64) -> Self {
        Self { width, body: String::new() }
    }

    /// `y` is the middle of the line.
    pub(super) fn text(&mut self, (x, y): (f64, f64), anchor: Anchor, fill: &str, text: &str) {
        let anchor = match anchor {
            Anchor::Start => "start",
            Anchor::Middle => "middle",
            Anchor::End => "end",
        };
        let (baseline, text) = (y + 4.0, escaped(text));
        self.body += &format!(
            r#"<text x="{x:.1}" y="{baseline:.1}" text-anchor="{anchor}" fill="{fill}">{text}</text>"#
        );
    }

    pub(super) fn rect(
        &mut self,
        (x, y): (f64, f64),
        (width, height): (f64, f64),
        fill: &str,
        tip: &str,
    ) {
        let tip =
            if tip.is_empty() { String::new() } else { format!("<title>{}</title>", escaped(tip)) };
        self.body += &format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{fill}">{tip}</rect>"#
        );
    }

    pub(super) fn grid_line(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) {
        self.body += &format!(r#"<path d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}" stroke="{GRID}"/>"#);
    }

    /// `style` is a list of attributes, and never holds a user's text.
    pub(super) fn path(&mut self, commands: &str, style: &str, tip: &str) {
        self.body +=
            &format!(r#"<path d="{commands}" {style}><title>{}</title></path>"#, escaped(tip));
    }

    /// Draws names beside swatches of a colour and a height, in rows from `top`. Returns the bottom.
    pub(super) fn legend<'a>(
        &mut self,
        top: f64,
        entries: impl IntoIterator<Item = (&'a str, &'a str, f64)>,
    ) -> f64 {
        let (mut x, mut y) = (4.0, top + 9.0);
        for (name, fill, height) in entries {
            let name = shortened(name, self.width - 30.0);
            let width = 16.0 + text_width(&name);
            if x > 4.0 && x + width > self.width {
                (x, y) = (4.0, y + 18.0);
            }
            self.rect((x, y - height / 2.0), (12.0, height), fill, "");
            self.text((x + 16.0, y), Anchor::Start, INK, &name);
            x += width + 12.0;
        }
        y + 11.0
    }

    /// A complete SVG document, which also stands alone as a file.
    pub(super) fn finish(self, height: f64, title: &str) -> String {
        let (width, title, body) = (self.width, escaped(title), self.body);
        format!(
            concat!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height:.0}" "#,
                r#"role="img" aria-label="{title}" font-family="system-ui,sans-serif" font-size="12">"#,
                r##"<rect width="100%" height="100%" fill="#fff"/>{body}</svg>"##
            ),
            width = width,
            height = height,
            title = title,
            body = body
        )
    }
}
