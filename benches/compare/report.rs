//! The comparison as a table and as a chart.

use std::fmt::Write;

use crate::tally::Measured;

/// Three figures, with commas between the thousands.
pub fn rounded(value: f64) -> String {
    let decimals = 2 - value.max(0.01).log10().floor() as i32;
    let unit = 10f64.powi(-decimals);
    let mut text = format!("{:.*}", decimals.clamp(0, 2) as usize, (value / unit).round() * unit);
    if value >= 999.5 {
        (1..=(text.len() - 1) / 3)
            .fold(text.len(), |end, _| (text.insert(end - 3, ','), end - 3).1);
    }
    text
}

pub fn row(cells: &[&str]) {
    println!("| {} |", cells.join(" | "));
}

pub fn header(cells: &[&str]) {
    println!();
    row(cells);
    row(&vec!["---"; cells.len()]);
}

#[derive(Clone, Copy)]
pub enum Figure {
    Load(Measured),
    Rate(f64),
    /// Less is better.
    Cost(f64, &'static str),
}

impl Figure {
    fn merit(self) -> f64 {
        match self {
            Self::Load(Measured { per_second, .. }) | Self::Rate(per_second) => per_second,
            Self::Cost(cost, _) => 1.0 / cost,
        }
    }

    pub fn text(self) -> String {
        match self {
            Self::Load(Measured { per_second, p50_ms, p99_ms }) => {
                format!("{}/s ({}, {} ms)", rounded(per_second), rounded(p50_ms), rounded(p99_ms))
            }
            Self::Rate(rate) => format!("{}/s", rounded(rate)),
            Self::Cost(cost, unit) => format!("{} {unit}", rounded(cost)),
        }
    }
}

pub struct Comparison {
    pub work: &'static str,
    pub ours: Figure,
    pub peers: Vec<(&'static str, Figure)>,
}

impl Comparison {
    /// The best of the peers, and how many times better pdba is.
    fn ratio(&self) -> (&'static str, f64) {
        let ratios = self.peers.iter().map(|(name, it)| (*name, self.ours.merit() / it.merit()));
        ratios.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
    }
}

pub fn table(comparisons: &[Comparison]) {
    header(&["work", "pdba", "peers", "ratio to the best"]);
    for it in comparisons {
        let peers =
            Vec::from_iter(it.peers.iter().map(|(name, it)| format!("{name} {}", it.text())));
        row(&[it.work, &it.ours.text(), &peers.join("; "), &format!("{:.1}×", it.ratio().1)]);
    }
}

pub fn chart(comparisons: &[Comparison]) -> Result<String, std::fmt::Error> {
    const LEFT: f64 = 270.0;
    const WIDTH: f64 = 400.0;
    let largest = comparisons.iter().map(|it| it.ratio().1).fold(1.0, f64::max);
    let (height, even) = (70 + 30 * comparisons.len(), LEFT + WIDTH / largest);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 860 {height}' font-family='sans-serif' font-size='14'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='16' y='26' font-weight='bold'>How many times better pdba is than the best peer</text>\n"
    );
    for (top, it) in (44..).step_by(30).zip(comparisons) {
        let ((peer, ratio), line) = (it.ratio(), top + 15);
        let width = WIDTH * ratio / largest;
        writeln!(
            svg,
            "<text x='{}' y='{line}' text-anchor='end'>{}</text>",
            LEFT - 10.0,
            it.work.replace('`', "")
        )?;
        writeln!(
            svg,
            "<rect x='{LEFT}' y='{top}' width='{width:.0}' height='20' fill='#2a6fb0'/>"
        )?;
        writeln!(
            svg,
            "<text x='{:.0}' y='{line}'>{ratio:.1}× {}</text>",
            (LEFT + width).max(even) + 8.0,
            peer.replace('`', "")
        )?;
    }
    writeln!(
        svg,
        "<path d='M{even:.0} 38V{}' stroke='#d9822b' stroke-dasharray='4'/>",
        height - 24
    )?;
    writeln!(
        svg,
        "<text x='{even:.0}' y='{}' text-anchor='middle'>level</text>\n</svg>",
        height - 8
    )?;
    Ok(svg)
}
