//! Line plots as SVG. Each line has its name at its end, and a band from its lowest to its highest seed. Many lines are shared
//! out among panels with the same axes. plotters escapes the text.

use plotters::coord::Shift;
use plotters::prelude::*;

use super::axis::{Axis, Scale};
use super::colours::Colours;
use super::{grouped, printable};
use crate::{Error, Result};

/// In one panel.
const MOST_LINES: usize = 7;
/// A longer series is drawn as the means of this many stretches.
const MOST_POINTS: usize = 300;
/// A series with no more points than this has a dot on each.
const MOST_DOTS: usize = 12;
const FONT: &str = "sans-serif";
/// In pixels: a panel without its labels, the title above all panels, and a label's height and the width of its letters.
const PANEL: (u32, u32) = (500, 360);
const TITLE: u32 = 36;
const LABEL: i32 = 17;
const LETTER: u32 = 8;
const LONGEST_LABEL: usize = 28;

pub struct Plot {
    /// For the name of its file.
    pub kind: &'static str,
    pub title: String,
    pub x: (&'static str, Scale),
    pub y: (&'static str, Scale),
    pub series: Vec<Series>,
}

#[derive(Default)]
pub struct Series {
    pub name: String,
    /// Which panel it goes to, if there are several.
    pub family: String,
    /// The points of each seed. Those of one seed that share an `x` are averaged.
    pub seeds: Vec<Vec<(f64, f64)>>,
}

impl Series {
    /// With one seed, and no family.
    pub fn single(name: String, points: Vec<(f64, f64)>) -> Self {
        Self { name, seeds: vec![points], ..Self::default() }
    }
}

/// Over the seeds, where the axes put them.
#[derive(Clone, Copy)]
struct Point {
    x: f64,
    mean: f64,
    low: f64,
    high: f64,
}

struct Line<'a> {
    series: &'a Series,
    points: Vec<Point>,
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

fn mean<T>(items: &[T], measure: impl Fn(&T) -> f64) -> f64 {
    items.iter().map(measure).sum::<f64>() / items.len() as f64
}

/// Heights for labels that are `wanted` at these, in rising order: as near as they can be, a label apart and within `limits`.
fn spread(wanted: &[i32], limits: std::ops::Range<i32>) -> Vec<i32> {
    // Less the room of the labels before it, no height may be below the last. Neighbours that are, take their mean.
    let mut runs = Vec::<(i32, i32)>::new();
    for (index, height) in (0..).zip(wanted) {
        let (mut sum, mut count) = (height - index * LABEL, 1);
        while let Some((before, more)) = runs.pop_if(|(before, more)| *before * count > sum * *more) {
            (sum, count) = (sum + before, count + more);
        }
        runs.push((sum, count));
    }
    let last = limits.end - (wanted.len() as i32 - 1) * LABEL;
    let firsts =
        runs.iter().flat_map(|&(sum, count)| vec![(sum / count).min(last).max(limits.start); count as usize]);
    (0..).zip(firsts).map(|(index, first)| first + index * LABEL).collect()
}

impl Plot {
    /// Those with any point, each in order of `x`.
    fn lines(&self) -> Vec<Line<'_>> {
        let by_x = |mut points: Vec<(f64, f64)>| {
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            let point = |same: &[(f64, f64)]| {
                let ys = same.iter().map(|point| point.1);
                let (low, high) =
                    (ys.clone().fold(f64::INFINITY, f64::min), ys.fold(f64::NEG_INFINITY, f64::max));
                Point { x: same[0].0, mean: mean(same, |point| point.1), low, high }
            };
            Vec::from_iter(points.chunk_by(|a, b| a.0 == b.0).map(point))
        };
        let seed = |points: &Vec<(f64, f64)>| {
            let placed = points.iter().map(|&(x, y)| (self.x.1.place(x), self.y.1.place(y)));
            by_x(placed.filter(|(x, y)| x.abs() < 1e30 && y.abs() < 1e30).collect())
        };
        let stretch = |points: &[Point]| Point {
            x: mean(points, |point| point.x),
            mean: mean(points, |point| point.mean),
            low: mean(points, |point| point.low),
            high: mean(points, |point| point.high),
        };
        let lines = self.series.iter().map(|series| {
            let points =
                by_x(series.seeds.iter().flat_map(seed).map(|point| (point.x, point.mean)).collect());
            Line {
                series,
                points: points.chunks(points.len().div_ceil(MOST_POINTS).max(1)).map(stretch).collect(),
            }
        });
        lines.filter(|line| !line.points.is_empty()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.lines().is_empty()
    }

    pub fn svg(&self, colours: &Colours) -> Result<String> {
        let lines = self.lines();
        let families =
            grouped(&lines, |line| if lines.len() > MOST_LINES { &*line.series.family } else { "" });
        let panels = Vec::from_iter(families.iter().flat_map(|(family, lines)| {
            lines.chunks(lines.len().div_ceil(lines.len().div_ceil(MOST_LINES))).map(|lines| (*family, lines))
        }));
        let points = lines.iter().flat_map(|line| &line.points);
        let axes = [
            self.x.1.axis(points.clone().map(|point| point.x)),
            self.y.1.axis(points.flat_map(|point| [point.low, point.high])),
        ];
        let letters = lines.iter().map(|line| line.series.name.chars().count().min(LONGEST_LABEL + 1)).max();
        let width = PANEL.0 + 24 + LETTER * letters.unwrap_or(0) as u32;
        let columns = panels.len().clamp(1, 2);
        let rows = panels.len().div_ceil(columns);

        let mut svg = String::new();
        let draw = |area: Area| {
            area.fill(&WHITE)?;
            area.draw(&Text::new(shortened(&self.title, 60 * columns), (16, 12), (FONT, 22)))?;
            let (_, below) = area.split_vertically(TITLE);
            for (area, (family, lines)) in below.split_evenly((rows, columns)).iter().zip(&panels) {
                self.draw_panel(area, family, lines, axes.clone(), colours)?;
            }
            area.present()
        };
        let size = (width * columns as u32, TITLE + PANEL.1 * rows as u32);
        draw(SVGBackend::with_string(&mut svg, size).into_drawing_area())
            .map_err(|cause| Error::Input(format!("cannot draw {}: {cause}", self.title)))?;
        Ok(svg)
    }

    fn draw_panel(
        &self,
        area: &Area,
        family: &str,
        lines: &[&Line],
        [x, y]: [Axis; 2],
        colours: &Colours,
    ) -> Drawn {
        let (left, _) = area.split_horizontally(PANEL.0);
        let mut builder = ChartBuilder::on(&left);
        if !family.is_empty() {
            builder.caption(shortened(family, 50), (FONT, 19));
        }
        let mut chart =
            builder.margin(10).x_label_area_size(44).y_label_area_size(56).build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .x_desc(self.x.0)
            .y_desc(self.y.0)
            .x_label_formatter(&|place| self.x.1.label(*place))
            .y_label_formatter(&|place| self.y.1.label(*place))
            .label_style((FONT, 16))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;
        let (left, top) = area.get_base_pixel();
        let pixel = |x: f64, y: f64| {
            let (x, y) = chart.backend_coord(&(x, y));
            (x - left, y - top)
        };
        for Line { series, points } in lines.iter().filter(|line| line.series.seeds.len() > 1) {
            // A lone point's band is a bar.
            let reach = if points.len() == 1 { &[-3, 3][..] } else { &[0] };
            let edge = |y: fn(&Point) -> f64| {
                let pixels = points.iter().map(move |point| pixel(point.x, y(point)));
                pixels.flat_map(|(x, y)| reach.iter().map(move |reach| (x + reach, y)))
            };
            let band = Vec::from_iter(edge(|point| point.low).chain(edge(|point| point.high).rev()));
            area.draw(&Polygon::new(band, colours.of(&series.name).mix(0.15)))?;
        }
        let mut ends = Vec::new();
        for Line { series, points } in lines {
            let colour = colours.of(&series.name);
            let path = Vec::from_iter(points.iter().map(|point| pixel(point.x, point.mean)));
            for &dot in path.iter().filter(|_| path.len() <= MOST_DOTS) {
                area.draw(&Circle::new(dot, 3, colour.filled()))?;
            }
            ends.extend(path.last().map(|&end| (end, &series.name)));
            area.draw(&PathElement::new(path, colour.stroke_width(2)))?;
        }

        ends.sort_by_key(|((_, y), _)| *y);
        let limits = chart.plotting_area().get_y_axis_pixel_range();
        let heights =
            spread(&Vec::from_iter(ends.iter().map(|((_, y), _)| *y)), limits.start - top..limits.end - top);
        let margin = ends.iter().map(|((x, _), _)| x + 18).max().unwrap_or(0);
        for (((x, y), name), height) in ends.into_iter().zip(heights) {
            let colour = colours.of(name);
            let leader = vec![(x + 4, y), (margin - 14, y), (margin - 3, height)];
            area.draw(&plotters::element::DashedPathElement::new(
                leader,
                2,
                3,
                colour.mix(0.7).stroke_width(1),
            ))?;
            let style = (FONT, 17).into_font().color(&colour);
            area.draw(&Text::new(shortened(name, LONGEST_LABEL), (margin, height - 6), style))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_near_their_lines_and_off_each_other() {
        assert_eq!(spread(&[50, 200], 0..300), [50, 200]);
        assert_eq!(spread(&[100, 100, 100, 200], 0..300), [100 - LABEL, 100, 100 + LABEL, 200]);
        assert_eq!(spread(&[0, 1, 299, 300], 0..300), [0, LABEL, 300 - LABEL, 300]);
    }

    #[test]
    fn many_lines_go_to_panels_by_family_and_keep_their_colours() -> Result<()> {
        let series = |(name, family): (String, &str)| Series {
            name,
            family: family.into(),
            seeds: vec![vec![(1.0, 0.2), (2.0, 0.4)], vec![(1.0, 0.4), (2.0, 0.8)]],
        };
        let draw = |names: Vec<(String, &str)>| {
            let series = Vec::from_iter(names.into_iter().map(series));
            let colours = Colours::new(series.iter().map(|series| &*series.name));
            let (x, y) = (("across", Scale::Linear), ("up", Scale::Share));
            let plot = Plot { kind: "", title: String::new(), x, y, series };
            let Point { mean, low, high, .. } = plot.lines()[0].points[1];
            assert_eq!([low, mean, high].map(f64::round), [40.0, 60.0, 80.0]);
            plot.svg(&colours)
        };
        let kda = || [("kda".to_owned(), "first")].into_iter();
        let few = draw(kda().collect())?;
        let many = draw((0..9).map(|index| (format!("line {index}"), "second")).chain(kda()).collect())?;
        let count = |svg: &str, texts: [&str; 4]| texts.map(|text| svg.matches(text).count());
        assert_eq!(count(&few, ["across", "first", "second", "<polygon"]), [1, 0, 0, 1]);
        assert_eq!(count(&many, ["across", "first", "second", "<polygon"]), [3, 1, 2, 10]);
        let red = |svg: &str| svg.matches("fill=\"#D62728\"").count();
        assert!(red(&few) > 0 && red(&few) == red(&many));
        Ok(())
    }
}
