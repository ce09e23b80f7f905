//! TensorBoard's event files: protocol buffers in checksummed records.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use prost::Message;

use super::Step;

/// The fields of TensorFlow's `event.proto` and `summary.proto` that we use.
#[derive(Message)]
struct Event {
    #[prost(double, tag = "1")]
    wall_time: f64,
    #[prost(int64, tag = "2")]
    step: i64,
    #[prost(string, optional, tag = "3")]
    file_version: Option<String>,
    #[prost(message, optional, tag = "5")]
    summary: Option<Summary>,
    #[prost(message, optional, tag = "7")]
    session_log: Option<SessionLog>,
}

#[derive(Message)]
struct Summary {
    #[prost(message, repeated, tag = "1")]
    values: Vec<Scalar>,
}

#[derive(Message)]
struct Scalar {
    #[prost(string, tag = "1")]
    tag: String,
    #[prost(float, optional, tag = "2")]
    value: Option<f32>,
}

#[derive(Message)]
struct SessionLog {
    #[prost(int32, tag = "1")]
    status: i32,
}

pub struct Events(File);

fn now() -> std::time::Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}

impl Events {
    /// Starts a new file, which tells readers to forget what earlier ones hold of `first_step` and after.
    pub fn create(folder: &Path, first_step: usize) -> io::Result<Self> {
        const START: i32 = 1;
        fs::create_dir_all(folder)?;
        let name = format!("events.out.tfevents.{}.chunkwise.{:09}", now().as_secs(), now().subsec_nanos());
        let mut events = Self(File::create(folder.join(name))?);
        events.write(Event { file_version: Some("brain.Event:2".into()), ..Event::default() })?;
        events.write(Event {
            step: first_step as i64,
            session_log: Some(SessionLog { status: START }),
            ..Event::default()
        })?;
        Ok(events)
    }

    fn write(&mut self, event: Event) -> io::Result<()> {
        let body = Event { wall_time: now().as_secs_f64(), ..event }.encode_to_vec();
        let length = (body.len() as u64).to_le_bytes();
        self.0.write_all(&[&length[..], &checksum(&length), &body, &checksum(&body)].concat())
    }

    /// Each number of the step under its name in the log, and for each router its busiest way's load over the mean.
    pub fn append(&mut self, step: &Step) -> io::Result<()> {
        let logged = serde_json::to_value(step)?;
        let numbers = logged
            .as_object()
            .into_iter()
            .flatten()
            .filter_map(|(name, value)| Some((name.clone(), value.as_f64()?)));
        let loads = step.load.iter().map(|(name, shares)| {
            (format!("peak_load/{name}"), shares.iter().copied().fold(0.0, f64::max) * shares.len() as f64)
        });
        let values = numbers
            .chain(loads)
            .filter(|(tag, _)| tag != "step")
            .map(|(tag, value)| Scalar { tag, value: Some(value as f32) });
        self.write(Event {
            step: step.step as i64,
            summary: Some(Summary { values: values.collect() }),
            ..Event::default()
        })
    }
}
