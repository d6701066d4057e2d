//! Line plots.

use super::axis::{Axis, Scale};
use super::svg::{Anchor, FIGURE_WIDTH, MUTED, Svg, color, text_width};

const TOP: f64 = 28.0;
const BOTTOM: f64 = 218.0;
const RIGHT: f64 = FIGURE_WIDTH - 24.0;
/// Dash patterns differ, so that lines that coincide all stay visible.
const DASHES: [&str; 4] = ["none", "9 4", "none", "3 4"];

#[derive(Clone, Debug)]
pub(crate) struct Plot {
    pub(super) title: String,
    x_label: String,
    y_label: String,
    x_scale: Scale,
    y_scale: Scale,
    series: Vec<(String, Vec<(f64, f64)>)>,
}

impl Plot {
    pub(crate) fn lines(
        title: impl Into<String>,
        x_label: impl Into<String>,
        y_label: impl Into<String>,
    ) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            x_scale: Scale::Linear,
            y_scale: Scale::Linear,
            series: Vec::new(),
        }
    }

    pub(crate) fn log_y(self) -> Self {
        Self { y_scale: Scale::Log, ..self }
    }

    pub(super) fn percentiles_x(self) -> Self {
        Self { x_scale: Scale::Nines, ..self }
    }

    /// A point that the scales cannot show, such as NaN, leaves a gap in the line.
    pub(crate) fn series(mut self, name: impl Into<String>, points: Vec<(f64, f64)>) -> Self {
        self.series.push((name.into(), points));
        self
    }

    fn shows(&self, (x, y): (f64, f64)) -> bool {
        self.x_scale.transform(x).is_finite() && self.y_scale.transform(y).is_finite()
    }

    pub(super) fn to_svg(&self) -> Option<String> {
        let shown = || {
            self.series.iter().flat_map(|(_, points)| points).filter(|point| self.shows(**point))
        };
        shown().next()?;
        let x_axis = Axis::covering(self.x_scale, shown().map(|point| point.0));
        let y_axis = Axis::covering(self.y_scale, shown().map(|point| point.1));
        let left =
            y_axis.ticks.iter().map(|(_, label)| text_width(label)).fold(14.0, f64::max) + 12.0;
        let x_of = |x| left + x_axis.fraction(x) * (RIGHT - left);
        let y_of = |y| BOTTOM - y_axis.fraction(y) * (BOTTOM - TOP);

        let mut svg = Svg::new(FIGURE_WIDTH);
        svg.text((4.0, 9.0), Anchor::Start, MUTED, &self.y_label);
        svg.text(((left + RIGHT) / 2.0, BOTTOM + 30.0), Anchor::Middle, MUTED, &self.x_label);
        for (x, label) in &x_axis.ticks {
            svg.grid_line((x_of(*x), TOP), (x_of(*x), BOTTOM));
            svg.text((x_of(*x), BOTTOM + 13.0), Anchor::Middle, MUTED, label);
        }
        for (y, label) in &y_axis.ticks {
            svg.grid_line((left, y_of(*y)), (RIGHT, y_of(*y)));
            svg.text((left - 6.0, y_of(*y)), Anchor::End, MUTED, label);
        }
        for (index, (name, points)) in self.series.iter().enumerate() {
            let mut commands = String::new();
            for stretch in points.split(|point| !self.shows(*point)) {
                for (position, &(x, y)) in stretch.iter().enumerate() {
                    let (x, y) = (x_of(x), y_of(y));
                    // `h0` with a round cap draws a lone point as a dot.
                    commands += &if position == 0 {
                        format!("M{x:.1} {y:.1}h0")
                    } else {
                        format!("L{x:.1} {y:.1}")
                    };
                }
            }
            let (stroke, dashes) = (color(index), DASHES[index % DASHES.len()]);
            let style = format!(
                r#"fill="none" stroke="{stroke}" stroke-dasharray="{dashes}" stroke-width="2" stroke-linecap="round" stroke-linejoin="round""#
            );
            svg.path(&commands, &style, name);
        }
        let names = self
            .series
            .iter()
            .enumerate()
            .map(|(index, (name, _))| (name.as_str(), color(index), 4.0));
        let height = svg.legend(BOTTOM + 42.0, names);
        Some(svg.finish(height, &self.title))
    }
}
