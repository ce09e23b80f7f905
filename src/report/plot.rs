//! Line plots as SVG, with the legend beside them. plotters escapes the text.

use plotters::coord::Shift;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::printable;
use crate::{Error, Result};

/// Tableau's ten colours. Later series repeat them, with other markers and with dashes.
const COLOURS: [u32; 10] =
    [0x1f77b4, 0xff7f0e, 0x2ca02c, 0xd62728, 0x9467bd, 0x8c564b, 0xe377c2, 0x7f7f7f, 0xbcbd22, 0x17becf];
/// A longer series is drawn as the means of this many stretches.
const MOST_POINTS: usize = 300;
const FONT: &str = "sans-serif";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Linear,
    /// With ticks at powers of two.
    Log,
    /// From 0 to 1, shown as 0 to 100.
    Share,
}

pub struct Plot {
    /// For the name of its file.
    pub kind: &'static str,
    pub title: String,
    pub x: (&'static str, Scale),
    pub y: (&'static str, Scale),
    pub series: Vec<(String, Vec<(f64, f64)>)>,
}

struct Axis {
    span: RangedCoordf64,
    ticks: Vec<f64>,
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, place: &f64, pixels: (i32, i32)) -> i32 {
        self.span.map(place, pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> std::ops::Range<f64> {
        self.span.range()
    }
}

impl Scale {
    fn place(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Log => value.log2(),
            Self::Share => 100.0 * value,
        }
    }

    fn label(self, place: f64) -> String {
        let value = if self == Self::Log { place.exp2() } else { place };
        match (self, place as i32) {
            (Self::Log, 20..) => format!("{}M", value / 1_048_576.0),
            (Self::Log, 12..) => format!("{}K", value / 1024.0),
            _ => ((value * 1e6).round() / 1e6).to_string(),
        }
    }

    /// An axis that holds all `places`.
    fn axis(self, places: impl Iterator<Item = f64> + Clone) -> Axis {
        let low = places.clone().fold(f64::INFINITY, f64::min);
        let high = places.fold(f64::NEG_INFINITY, f64::max);
        let (low, high) = match self {
            Self::Share => (0.0, 100.0),
            Self::Log => (low.floor(), high.ceil().max(low.floor() + 1.0)),
            Self::Linear => (low.min(0.0), high.max(low.min(0.0) + 1e-6)),
        };
        let ticks = match self {
            Self::Log => {
                (low as i32..=high as i32).step_by(1 + (high - low) as usize / 10).map(f64::from).collect()
            }
            _ => RangedCoordf64::from(low..high + 1e-9).key_points(8),
        };
        let margin = 0.025 * (high - low);
        Axis { span: (low - margin..high + margin).into(), ticks }
    }
}

fn shortened(text: &str, most: usize) -> String {
    printable(text)
        .chars()
        .enumerate()
        .take(most + 1)
        .map(|(index, c)| if index < most { c } else { '…' })
        .collect()
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = std::result::Result<(), DrawingAreaErrorKind<std::io::Error>>;

/// Series `index`, through points in pixels.
fn draw_series(area: &Area, index: usize, line: &[(i32, i32)], marks: &[(i32, i32)]) -> Drawn {
    let [_, red, green, blue] = COLOURS[index % COLOURS.len()].to_be_bytes();
    let colour = RGBColor(red, green, blue);
    let line = line.to_vec();
    match index < COLOURS.len() {
        true => area.draw(&PathElement::new(line, colour.stroke_width(2)))?,
        false => area.draw(&plotters::element::DashedPathElement::new(line, 6, 4, colour.stroke_width(2)))?,
    }
    marks.iter().try_for_each(|&(x, y)| match index % 3 {
        0 => area.draw(&Circle::new((x, y), 4, colour.filled())),
        1 => area.draw(&Rectangle::new([(x - 4, y - 4), (x + 4, y + 4)], colour.filled())),
        _ => area.draw(&TriangleMarker::new((x, y), 5, colour.filled())),
    })
}

impl Plot {
    /// Each series, in order of `x`, where the axes put it.
    fn placed(&self) -> Vec<Vec<(f64, f64)>> {
        let mean = |points: &[(f64, f64)]| {
            let count = points.len() as f64;
            points.iter().fold((0.0, 0.0), |sum, point| (sum.0 + point.0 / count, sum.1 + point.1 / count))
        };
        let place = |(_, points): &(String, Vec<(f64, f64)>)| {
            let points = points.iter().map(|&(x, y)| (self.x.1.place(x), self.y.1.place(y)));
            let mut points: Vec<_> = points.filter(|(x, y)| x.abs() < 1e30 && y.abs() < 1e30).collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            let points: Vec<_> = points.chunk_by(|a, b| a.0 == b.0).map(mean).collect();
            points.chunks(points.len().div_ceil(MOST_POINTS).max(1)).map(mean).collect()
        };
        self.series.iter().map(place).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.placed().iter().all(Vec::is_empty)
    }

    pub fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        let height = 420.max(60 + 20 * self.series.len() as u32);
        let drawn = self.draw(&SVGBackend::with_string(&mut svg, (760, height)).into_drawing_area());
        drawn.map_err(|cause| Error::Input(format!("cannot draw {}: {cause}", self.title)))?;
        Ok(svg)
    }

    fn draw(&self, area: &Area) -> Drawn {
        area.fill(&WHITE)?;
        let placed = self.placed();
        let (left, legend) = area.split_horizontally(580);
        let all = placed.iter().flatten();
        let mut chart = ChartBuilder::on(&left)
            .caption(shortened(&self.title, 70), (FONT, 19))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(56)
            .build_cartesian_2d(
                self.x.1.axis(all.clone().map(|point| point.0)),
                self.y.1.axis(all.map(|point| point.1)),
            )?;
        chart
            .configure_mesh()
            .x_desc(self.x.0)
            .y_desc(self.y.0)
            .x_label_formatter(&|place| self.x.1.label(*place))
            .y_label_formatter(&|place| self.y.1.label(*place))
            .label_style((FONT, 15))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;
        for (index, ((name, _), points)) in self.series.iter().zip(&placed).enumerate() {
            let line: Vec<_> = points.iter().map(|point| chart.backend_coord(point)).collect();
            draw_series(area, index, &line, if line.len() <= 12 { &line } else { &[] })?;
            let y = 46 + 20 * index as i32;
            draw_series(&legend, index, &[(0, y), (28, y)], &[(14, y)])?;
            legend.draw(&Text::new(shortened(name, 22), (34, y - 6), (FONT, 15)))?;
        }
        area.present()
    }
}
