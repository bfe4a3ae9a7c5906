//! Figures with their spread, as Markdown tables and a chart.

use std::fmt::{self, Display};

#[derive(Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Round by round, so that the machine's drift cancels out.
    pub fn over(&self, base: &Self) -> Self {
        Self(
            self.0
                .iter()
                .zip(&base.0)
                .map(|(one, base)| one / base)
                .collect(),
        )
    }
}

fn figure(value: f64) -> String {
    let decimals = [10.0, 100.0]
        .iter()
        .filter(|limit| value < **limit && value != 0.0)
        .count();
    format!("{value:.decimals$}")
}

/// The median, then the lowest and the highest.
impl Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [low, median, high] = [0.0, 0.5, 1.0].map(|share| figure(self.quantile(share)));
        if self.0.len() == 1 {
            f.write_str(&median)
        } else {
            write!(f, "{median} ({low}–{high})")
        }
    }
}

#[derive(Default)]
pub struct Report {
    figures: String,
    comparisons: String,
    notes: String,
}

impl Report {
    pub fn figure(&mut self, measure: &str, samples: Samples, unit: &str) {
        let row = format!("| {measure} | {samples}{unit} |\n");
        eprint!("{row}");
        self.figures += &row;
    }

    /// In the order of the table's columns.
    pub fn compare(&mut self, measure: &str, samples: &[Samples]) {
        let cells: String = (0..5)
            .map(|column| {
                samples
                    .get(column)
                    .map_or(" |".into(), |samples| format!(" {samples} |"))
            })
            .collect();
        self.comparisons += &format!("| {measure} |{cells}\n");
    }

    pub fn note(&mut self, line: &str) {
        self.notes += &format!("{line}\n");
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "| Measure | glff |\n|---|---|\n{}", self.figures)?;
        writeln!(
            f,
            "| | The floor | glff | controller-runtime | Kopf | Built-in policy |\n|---|---|---|---|---|---|\n{}",
            self.comparisons
        )?;
        f.write_str(&self.notes)
    }
}

/// One bar a server, on a linear scale.
pub fn chart(ratios: &[(&str, f64)]) -> String {
    let longest = ratios.iter().map(|(_, ratio)| *ratio).fold(1.0, f64::max);
    let bar = |(row, (name, ratio)): (usize, &(&str, f64))| {
        let top = 48 + 32 * row;
        let width = 420.0 * ratio / longest;
        let baseline = top + 16;
        let end = 158.0 + width;
        let colour = if *name == "glff" {
            "#1f6feb"
        } else {
            "#8b949e"
        };
        format!(
            r#"<text x="140" y="{baseline}" text-anchor="end">{name}</text><rect x="150" y="{top}" width="{width:.1}" height="22" fill="{colour}"/><text x="{end:.1}" y="{baseline}">{ratio:.1} ×</text>"#
        ) + "\n"
    };
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="640" height="{}" font-family="sans-serif" font-size="14">
<rect width="100%" height="100%" fill="white"/>
<text x="16" y="28" font-weight="bold">Server CPU for one Deployment create, against the floor</text>
{}</svg>
"#,
        56 + 32 * ratios.len(),
        ratios.iter().enumerate().map(bar).collect::<String>()
    )
}
