//! Line and bar plots, as SVG. The page that shows one adds its title and legend.

use std::error::Error;

use plotters::prelude::*;

use super::significant;
use crate::base::text::escape;
use crate::base::units::format_size;

/// Steps along the horizontal axis.
const WIDTH: f64 = 100_000.0;
const MAX_TICKS: usize = 12;
/// Values within this share of each other look the same.
const FLAT: f64 = 0.03;

/// What the horizontal axis measures.
#[derive(Clone, Debug, PartialEq)]
pub enum Scale {
    Linear,
    Log,
    /// Logarithmic, in bytes.
    Sizes,
    /// Bars, at positions 0, 1, 2 and so on.
    Named(Vec<String>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Series {
    /// Empty if it needs no place in the legend.
    pub name: String,
    pub points: Vec<(f64, f64)>,
    /// It is a ring round a point of another series.
    pub is_mark: bool,
    /// The heights between which that point may lie.
    pub spread: Option<[f64; 2]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plot {
    pub title: String,
    pub x_label: String,
    pub scale: Scale,
    pub y_label: String,
    pub series: Vec<Series>,
}

/// Okabe and Ito's colours, which colour-blind readers tell apart, and then darker ones.
pub(super) fn colour(index: usize) -> RGBColor {
    const COLOURS: [u32; 7] =
        [0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x444444];
    let [_, red, green, blue] = COLOURS[index % COLOURS.len()].to_be_bytes();
    let shade = |part: u8| if index / COLOURS.len() % 2 == 1 { part / 2 } else { part };
    RGBColor(shade(red), shade(green), shade(blue))
}

fn short(value: f64) -> String {
    let text = significant(value);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

impl Scale {
    fn position(&self, x: f64) -> f64 {
        if matches!(self, Self::Log | Self::Sizes) { x.log2() } else { x }
    }

    fn label(&self, x: f64) -> String {
        match self {
            Self::Linear | Self::Log => short(x),
            Self::Sizes => format_size(x as u64),
            Self::Named(names) => names.get(x as usize).map_or("".into(), |at| escape(at).into()),
        }
    }
}

impl Plot {
    pub fn new(title: &str, x_label: &str, scale: Scale, y_label: &str) -> Self {
        let [title, x_label, y_label] = [title, x_label, y_label].map(String::from);
        Self { title, x_label, scale, y_label, series: Vec::new() }
    }

    /// Adds a line, or a set of bars. Points that are not finite are left out.
    pub fn series(
        &mut self,
        name: &str,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> &mut Self {
        let finite = |&(x, y): &(f64, f64)| self.scale.position(x).is_finite() && y.is_finite();
        let mut points: Vec<_> = points.into_iter().filter(finite).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.series.push(Series { name: name.into(), points, is_mark: false, spread: None });
        self
    }

    /// Draws a ring round a point, and names it in the legend.
    pub fn mark(&mut self, name: &str, point: (f64, f64)) -> &mut Self {
        self.series(name, [point]).series.last_mut().expect("it was just added").is_mark = true;
        self
    }

    /// Draws a bar through the latest ring.
    pub fn spread(&mut self, ends: [f64; 2]) -> &mut Self {
        self.series.last_mut().into_iter().for_each(|ring| ring.spread = Some(ends));
        self
    }

    /// Whether all its points lie at one height, so that it shows nothing.
    pub fn is_flat(&self) -> bool {
        let heights = || self.series.iter().flat_map(|series| &series.points).map(|point| point.1);
        let highest = heights().fold(f64::MIN, f64::max);
        heights().all(|height| highest - height <= FLAT * highest.abs())
    }

    pub fn to_svg(&self) -> String {
        let mut svg = String::new();
        self.draw(&mut svg).expect("drawing into memory cannot fail");
        svg
    }

    fn draw(&self, svg: &mut String) -> Result<(), Box<dyn Error>> {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let mut xs: Vec<f64> = points().map(|point| point.0).collect();
        xs.sort_by(f64::total_cmp);
        xs.dedup();
        let bars = matches!(self.scale, Scale::Named(_));
        let [from, to] =
            [xs.first(), xs.last()].map(|x| x.map_or(0.0, |&x| self.scale.position(x)));
        let margin = if bars || from == to { 0.6 } else { (to - from) * 0.03 };
        let place = |x: f64| {
            ((self.scale.position(x) - from + margin) / (to - from + 2.0 * margin) * WIDTH) as i32
        };
        // Ticks stand at the data, as far as their labels have room.
        let room = WIDTH as i32 / if bars { 3 * MAX_TICKS } else { MAX_TICKS + 1 } as i32;
        let mut ticks: Vec<(i32, f64)> = xs.iter().map(|&x| (place(x), x)).collect();
        ticks.dedup_by(|next, last| next.0 - last.0 < room);
        let label = |at: &i32| {
            ticks.iter().find(|tick| tick.0 == *at).map_or("".into(), |at| self.scale.label(at.1))
        };
        let spreads = self.series.iter().flat_map(|series| series.spread).flatten();
        let highest = points().map(|point| point.1).chain(spreads).fold(0.0, f64::max);
        let lowest = points().map(|point| point.1).fold(0.0, f64::min);
        let top = if highest > 0.0 { highest * 1.08 } else { 1.0 };

        let area = SVGBackend::with_string(svg, (880, 360)).into_drawing_area();
        let across = (0..WIDTH as i32).with_key_points(ticks.iter().map(|tick| tick.0).collect());
        let mut chart = ChartBuilder::on(&area)
            .margin(12)
            .x_label_area_size(48)
            .y_label_area_size(72)
            .build_cartesian_2d(across, lowest..top)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(0xe4, 0xe8, 0xec))
            .label_style(("sans-serif", 16))
            .axis_desc_style(("sans-serif", 17))
            .x_desc(escape(&self.x_label))
            .y_desc(escape(&self.y_label))
            .x_label_formatter(&label)
            .y_labels(8)
            .y_label_formatter(&|y| short(*y))
            .draw()?;
        for (index, series) in self.series.iter().enumerate() {
            let (style, points) = (colour(index).filled(), series.points.iter());
            if bars {
                let width = 0.8 / self.series.len() as f64;
                let edge = |x: f64, bar: usize| place(x - 0.4 + width * bar as f64);
                let bar = |&(x, y): &(f64, f64)| [(edge(x, index), 0.0), (edge(x, index + 1), y)];
                chart.draw_series(points.map(|point| Rectangle::new(bar(point), style)))?;
            } else if series.is_mark {
                let ring = colour(index).stroke_width(3);
                let bar = |(ends, &(x, _)): ([f64; 2], _)| {
                    PathElement::new(ends.map(|y| (place(x), y)), ring)
                };
                chart.draw_series(series.spread.zip(series.points.first()).map(bar))?;
                chart.draw_series(points.map(|&(x, y)| Circle::new((place(x), y), 9, ring)))?;
            } else {
                let line =
                    LineSeries::new(points.map(|&(x, y)| (place(x), y)), style.stroke_width(2));
                chart.draw_series(line.point_size(3))?;
            }
        }
        Ok(area.present()?)
    }
}
