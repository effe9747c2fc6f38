//! The ratios as a bar chart in SVG, on a logarithmic scale around 1.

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
    let mut shapes = vec![
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        format!(
            r#"<text x="{MARGIN}" y="20" font-size="13">Time to price over time to run. Below 1, the price comes first.</text>"#
        ),
    ];
    for ratio in [0.01, 0.1, 1.0, 10.0] {
        let (y, color) = (height_of(ratio), if ratio == 1.0 { "#333" } else { "#ddd" });
        shapes.push(format!(r#"<line x1="{MARGIN}" x2="{width}" y1="{y}" y2="{y}" stroke="{color}"/>"#));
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
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{}\" font-family=\"sans-serif\" font-size=\"11\">\n{}\n</svg>\n",
        bottom + 44.0,
        shapes.join("\n")
    )
}
