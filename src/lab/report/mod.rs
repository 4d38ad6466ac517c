//! Tables, plots and pages. Whatever text goes in stays text, in HTML, SVG and CSV.

mod page;
mod plot;

use std::borrow::Cow;

pub use page::Page;
pub use plot::{Plot, Scale, Series};

use crate::base::text;

/// Rows of cells. A heading that starts with `>` is aligned right.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sheet {
    pub headings: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Sheet {
    pub fn new(headings: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { headings: headings.into_iter().map(|text| text.to_string()).collect(), rows: vec![] }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) -> &mut Self {
        self.rows.push(cells.into_iter().map(|cell| cell.to_string()).collect());
        self
    }

    pub fn to_csv(&self) -> String {
        let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
        let headings =
            self.headings.iter().map(|text| text.trim_start_matches('>').into()).collect();
        for row in std::iter::once(&headings).chain(&self.rows) {
            writer.write_record(row.iter().map(|cell| inert(cell))).expect("memory takes it");
        }
        String::from_utf8(writer.into_inner().expect("memory takes it")).expect("cells are text")
    }
}

/// A cell that no spreadsheet runs as a formula, even one that splits cells at semicolons.
fn inert(cell: &str) -> String {
    let disarm = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let is_formula = start.starts_with(['=', '+', '-', '@']) && part.parse::<f64>().is_err();
        if is_formula { format!("'{part}") } else { part.into() }
    };
    text::escape(cell).split(';').map(disarm).collect::<Vec<_>>().join(";")
}

/// Text for HTML or SVG, between tags or in a quoted attribute.
pub fn markup(text: &str) -> String {
    let entity = |c: char| match c {
        '&' => Cow::from("&amp;"),
        '<' => "&lt;".into(),
        '>' => "&gt;".into(),
        '"' => "&quot;".into(),
        c => c.to_string().into(),
    };
    text::escape(text).chars().map(entity).collect()
}

/// A number to three significant digits, or whole if it has more.
pub fn significant(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
    format!("{value:.*}", decimals.clamp(0.0, 6.0) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "</svg><script>alert(\"&\")</script>";

    #[test]
    fn no_cell_becomes_a_formula() {
        let mut sheet = Sheet::new([">=a"]);
        sheet.row(["=1+1", " @x", "-2.5", "-2+cmd", "a,b", "a;=b", "\t=c"]);
        assert_eq!(sheet.to_csv(), "'=a\n'=1+1,' @x,-2.5,'-2+cmd,\"a,b\",a;'=b,\\t=c\n");
    }

    #[test]
    fn names_stay_text_in_every_part_of_a_page() {
        let mut sheet = Sheet::new([HOSTILE]);
        sheet.row([HOSTILE]);
        let mut plot = Plot::new(HOSTILE, HOSTILE, Scale::Named(vec![HOSTILE.into()]), HOSTILE);
        plot.series(HOSTILE, [(0.0, 1.0)]).series("other", [(0.0, f64::NAN)]);
        let mut page = Page::new(HOSTILE);
        page.heading(HOSTILE).paragraph(HOSTILE).code(HOSTILE).facts(&[(HOSTILE, HOSTILE)]);
        let html = page.sheet(&sheet).plot(&plot).to_html();
        assert!(!html.contains("<script"));
        assert_eq!(html.matches("</svg>").count(), 1);
        assert!(html.matches("&lt;script&gt;").count() >= 14);
    }

    #[test]
    fn a_plot_of_nothing_or_of_one_point_is_still_drawn() {
        for scale in [Scale::Linear, Scale::Log, Scale::Sizes] {
            let mut plot = Plot::new("title", "across", scale, "up");
            assert!(plot.to_svg().contains("across"));
            assert!(plot.series("one", [(4096.0, 0.0)]).to_svg().contains("<circle"));
        }
    }
}
