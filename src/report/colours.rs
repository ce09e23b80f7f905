//! One colour for each line's name, in every plot of a report. A mixer has its own in every report.

use std::collections::HashMap;

use plotters::style::RGBColor;

/// Those of one family, and those that are often compared, lie far apart.
const MIXERS: [(&str, u32); 26] = [
    ("kda", 0xd62728),
    ("gated_delta", 0x1f77b4),
    ("scalar_gla", 0x2ca02c),
    ("linear", 0xe68600),
    ("delta", 0x9467bd),
    ("base_conv", 0x8c564b),
    ("gla", 0x119fb0),
    ("attention", 0x222222),
    ("hybrid", 0xd1409b),
    ("mla", 0x4b56d2),
    ("fox", 0xd9541e),
    ("path", 0x00896c),
    ("lola", 0x9a9a14),
    ("selective", 0x5a7d9a),
    ("rosa", 0x6a1b9a),
    ("mom", 0x0b3d91),
    ("rsa", 0x689f1a),
    ("omega", 0x777777),
    ("titans", 0xb0124f),
    ("omeganet", 0xc99700),
    ("atlas", 0x005f5f),
    ("atlas_plus", 0x6b3e00),
    ("dla", 0xe0718a),
    ("swla", 0x8a5cf5),
    ("dot", 0x1aa3e8),
    ("swdt", 0x3d5a1e),
];
/// At least so many colours are left for other names, which is more than a panel has lines.
const SPARE: usize = 9;

pub struct Colours(HashMap<String, u32>);

impl Colours {
    /// Other names than the mixers' take turns with the colours that those leave.
    pub fn new<'a>(names: impl Iterator<Item = &'a str> + Clone) -> Self {
        let (mut free, taken): (Vec<_>, Vec<_>) =
            MIXERS.iter().partition(|(mixer, _)| names.clone().all(|name| name != *mixer));
        free.extend(taken.iter().take(SPARE.saturating_sub(free.len())));
        let mut free = free.iter().cycle();
        let mut colours = HashMap::from(MIXERS.map(|(name, colour)| (name.to_owned(), colour)));
        for name in names {
            colours.entry(name.to_owned()).or_insert_with(|| free.next().map_or(0, |(_, colour)| *colour));
        }
        Self(colours)
    }

    pub fn of(&self, name: &str) -> RGBColor {
        let [_, red, green, blue] = self.0.get(name).copied().unwrap_or(0).to_be_bytes();
        RGBColor(red, green, blue)
    }
}
