//! One HTML file that needs no other, and runs no script.

use super::plot::colour;
use super::{Plot, Sheet, markup};

const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1rem }
dt { color: #5a6572 } dd { margin: 0 }
pre { background: #f3f5f7; padding: .6rem; white-space: pre-wrap }
.sheet { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: left; border-bottom: 1px solid #dde2e7 }
th, td { overflow-wrap: normal } .number { text-align: right; white-space: nowrap }
figure { margin: 1.5rem 0; break-inside: avoid } figcaption { font-weight: 600 }
svg { max-width: 100%; height: auto }
.legend { display: flex; flex-wrap: wrap; gap: 0 1.2rem; margin: 0; padding: 0; list-style: none }
.legend i { display: inline-block; width: 1.2em; height: .35em; margin: 0 .4em .2em 0 }
";

pub struct Page {
    title: String,
    body: String,
}

impl Page {
    pub fn new(title: &str) -> Self {
        Self { title: markup(title), body: String::new() }
    }

    fn element(&mut self, tag: &str, text: &str) -> &mut Self {
        self.body += &format!("<{tag}>{}</{tag}>\n", markup(text));
        self
    }

    pub fn heading(&mut self, text: &str) -> &mut Self {
        self.element("h2", text)
    }

    pub fn paragraph(&mut self, text: &str) -> &mut Self {
        self.element("p", text)
    }

    /// One line to be copied, such as a command.
    pub fn code(&mut self, text: &str) -> &mut Self {
        self.element("pre", text)
    }

    /// Names and their values.
    pub fn facts(&mut self, facts: &[(impl AsRef<str>, impl AsRef<str>)]) -> &mut Self {
        self.body += "<dl>\n";
        for (name, value) in facts {
            self.element("dt", name.as_ref()).element("dd", value.as_ref());
        }
        self.body += "</dl>\n";
        self
    }

    pub fn sheet(&mut self, sheet: &Sheet) -> &mut Self {
        let row = |tag: &str, cells: Vec<&str>| {
            let cell = |(text, heading): (&str, &String)| {
                let class = if heading.starts_with('>') { " class=\"number\"" } else { "" };
                format!("<{tag}{class}>{}</{tag}>", markup(text))
            };
            let cells: String = cells.into_iter().zip(&sheet.headings).map(cell).collect();
            format!("<tr>{cells}</tr>\n")
        };
        self.body += "<div class=\"sheet\"><table>\n";
        self.body +=
            &row("th", sheet.headings.iter().map(|at| at.trim_start_matches('>')).collect());
        for cells in &sheet.rows {
            self.body += &row("td", cells.iter().map(String::as_str).collect());
        }
        self.body += "</table></div>\n";
        self
    }

    pub fn plot(&mut self, plot: &Plot) -> &mut Self {
        self.body += "<figure>\n";
        self.element("figcaption", &plot.title);
        self.body += "<ul class=\"legend\">";
        for (index, series) in plot.series.iter().enumerate().filter(|at| !at.1.name.is_empty()) {
            let plotters::style::RGBColor(red, green, blue) = colour(index);
            let key = format!("<i style=\"background: rgb({red} {green} {blue})\"></i>");
            self.body += &format!("<li>{key}{}</li>", markup(&series.name));
        }
        self.body += &format!("</ul>\n{}</figure>\n", plot.to_svg());
        self
    }

    pub fn to_html(&self) -> String {
        let Self { title, body } = self;
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" \
             content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n</head>\n\
             <body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n"
        )
    }
}
