//! Charts in SVG: ratios as bars on a logarithmic scale around 1, and prices as lines.

use crate::timing::Report;

const BAR: f64 = 22.0;
const MARGIN: f64 = 48.0;
const TOP: f64 = 56.0;
const DECADE: f64 = 70.0;

/// The scale runs from 10 at the top to 0.01 at the bottom.
fn height_of(ratio: f64) -> f64 {
    TOP + (1.0 - ratio.clamp(0.01, 20.0).log10()) * DECADE
}

pub fn draw(reports: &[Report]) -> String {
    let bars: usize = reports.iter().map(|report| report.timings.len() + 1).sum();
    let (width, bottom) = (MARGIN + bars as f64 * BAR, height_of(0.01));
    let mut shapes = vec![format!(
        r#"<text x="{MARGIN}" y="20" font-size="13">Time to price over time to run. Below 1, the price comes first.</text>"#
    )];
    for ratio in [0.01, 0.1, 1.0, 10.0] {
        let (y, color) = (height_of(ratio), if ratio == 1.0 { "#333" } else { "#ddd" });
        shapes.push(format!(
            r#"<line x1="{MARGIN}" x2="{width}" y1="{y}" y2="{y}" stroke="{color}"/>"#
        ));
        shapes.push(format!(
            r#"<text x="{}" y="{}" text-anchor="end">{ratio}</text>"#,
            MARGIN - 6.0,
            y + 4.0
        ));
    }
    let mut x = MARGIN;
    for report in reports {
        shapes.push(format!(r#"<text x="{x}" y="{}">{}</text>"#, bottom + 34.0, report.title));
        for timing in &report.timings {
            let (end, one) = (height_of(timing.ratio()), height_of(1.0));
            let color = if timing.ratio() <= 1.0 { "#2b7bba" } else { "#d9822b" };
            let (y, height) = (end.min(one), (end - one).abs());
            shapes.push(format!(
                r#"<rect x="{}" y="{y:.1}" width="{}" height="{height:.1}" fill="{color}"/>"#,
                x + 2.0,
                BAR - 4.0
            ));
            shapes.push(format!(
                r#"<text x="{}" y="{}" text-anchor="middle">{}</text>"#,
                x + BAR / 2.0,
                bottom + 16.0,
                timing.number
            ));
            x += BAR;
        }
        x += BAR;
    }
    svg(width, bottom + 44.0, &shapes)
}

fn svg(width: f64, height: f64, shapes: &[String]) -> String {
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"11\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

pub struct Panel {
    pub title: String,
    pub series: Vec<Series>,
}

const PLOT: (f64, f64) = (190.0, 130.0);
const CELL: (f64, f64) = (250.0, 240.0);
const COLORS: [&str; 4] = ["#2b7bba", "#d9822b", "#3a9a5b", "#a04bb0"];

/// Each panel has its own axes, from 0 to its greatest values, and its legend beneath them.
pub fn draw_panels(panels: &[Panel], columns: usize) -> String {
    let mut shapes = Vec::new();
    for (index, panel) in panels.iter().enumerate() {
        let (left, top) =
            ((index % columns) as f64 * CELL.0 + 40.0, (index / columns) as f64 * CELL.1 + 28.0);
        let (right, bottom) = (left + PLOT.0, top + PLOT.1);
        let points = panel.series.iter().flat_map(|series| &series.points);
        let (last, highest) = points
            .fold((0.0, 0.0), |(x, y): (f64, f64), point| (x.max(point.0), y.max(point.1.ceil())));
        let mut label =
            |x: f64, y: f64, anchor: &str, color: &str, text: &dyn std::fmt::Display| {
                shapes.push(format!(
                    r#"<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{color}">{text}</text>"#
                ));
            };
        label(left, top - 10.0, "start", "black", &panel.title);
        label(left - 5.0, top + 4.0, "end", "#555", &highest);
        label(left - 5.0, bottom + 12.0, "end", "#555", &0);
        label(right, bottom + 12.0, "end", "#555", &last);
        for (line, (series, color)) in (0..).zip(panel.series.iter().zip(COLORS)) {
            label(left, bottom + 28.0 + 12.0 * f64::from(line), "start", color, &series.name);
        }
        shapes.push(format!(
            r##"<path d="M{left} {top}V{bottom}H{right}" fill="none" stroke="#555"/>"##
        ));
        for (series, color) in panel.series.iter().zip(COLORS) {
            let place = |(x, y): &(f64, f64)| {
                format!("{:.1},{:.1}", left + x / last * PLOT.0, bottom - y / highest * PLOT.1)
            };
            let points: Vec<String> = series.points.iter().map(place).collect();
            shapes.push(format!(
                r#"<polyline points="{}" fill="none" stroke="{color}" stroke-width="1.6"/>"#,
                points.join(" ")
            ));
        }
    }
    svg(columns as f64 * CELL.0, panels.len().div_ceil(columns) as f64 * CELL.1, &shapes)
}
