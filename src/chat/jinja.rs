//! Jinja as transformers sets it up for chat templates.

use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Kwargs, Serde, ValueKind};
use minijinja::{AutoEscape, Environment, Error, ErrorKind};
use serde_json::Value;

use super::GENERATED;

/// A template that has run this many instructions will never end.
const FUEL: u64 = 200_000_000;
const NAME: &str = "chat template";

pub struct Jinja(Environment<'static>);

fn invalid(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidOperation, message.to_string())
}

/// `source` with a filter block for each of transformers' `generation` blocks.
fn with_generation_filter(source: &str) -> String {
    let mut pieces = source.split("{%");
    let mut result = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let tag = piece.split("%}").next().unwrap_or_default().trim_matches(['-', '+']).trim();
        result += "{%";
        result += &match tag {
            "generation" => piece.replacen(tag, "filter generation", 1),
            "endgeneration" => piece.replacen(tag, "endfilter", 1),
            _ => piece.to_owned(),
        };
    }
    result
}

/// The arguments of Python's `json.dumps`.
struct Dumps {
    ensure_ascii: bool,
    indent: Option<usize>,
    separators: [String; 2],
    sort_keys: bool,
}

impl Dumps {
    fn text(&self, text: &str) -> String {
        let escaped = |c: char| match c.is_ascii() && c != '\x7f' || !self.ensure_ascii {
            true => c.to_string(),
            false => c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect(),
        };
        Value::from(text).to_string().chars().map(escaped).collect()
    }

    fn value(&self, value: &Value, depth: usize) -> String {
        let [comma, colon] = &self.separators;
        let line = |depth: usize| {
            self.indent.map_or(String::new(), |indent| format!("\n{}", " ".repeat(indent * depth)))
        };
        let enclosed = |[open, close]: [char; 2], items: Vec<String>| match items.is_empty() {
            true => format!("{open}{close}"),
            false => format!(
                "{open}{}{}{}{close}",
                line(depth + 1),
                items.join(&format!("{comma}{}", line(depth + 1))),
                line(depth)
            ),
        };
        match value {
            Value::String(text) => self.text(text),
            Value::Array(items) => {
                enclosed(['[', ']'], items.iter().map(|item| self.value(item, depth + 1)).collect())
            }
            Value::Object(fields) => {
                let mut fields = Vec::from_iter(fields);
                fields.sort_by_key(|(name, _)| self.sort_keys.then_some(*name));
                let field = |(name, value): (&String, _)| {
                    format!("{}{colon}{}", self.text(name), self.value(value, depth + 1))
                };
                enclosed(['{', '}'], fields.into_iter().map(field).collect())
            }
            // Python gives an exponent a sign and two digits.
            Value::Number(number) if number.is_f64() => {
                let shortest = format!("{:?}", number.as_f64().unwrap_or_default());
                let parts = shortest
                    .split_once('e')
                    .and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?)));
                parts.map_or(shortest.clone(), |(digits, power)| format!("{digits}e{power:+03}"))
            }
            plain => plain.to_string(),
        }
    }
}

fn to_json(value: &minijinja::Value, options: Kwargs) -> Result<String, Error> {
    let indent = options.get::<Option<u8>>("indent")?.map(usize::from);
    let separators = options.get::<Option<Vec<String>>>("separators")?.and_then(|pair| pair.try_into().ok());
    let dumps = Dumps {
        ensure_ascii: options.get::<Option<bool>>("ensure_ascii")?.unwrap_or(false),
        indent,
        separators: separators.unwrap_or([if indent.is_some() { "," } else { ", " }, ": "].map(String::from)),
        sort_keys: options.get::<Option<bool>>("sort_keys")?.unwrap_or(false),
    };
    options.assert_all_used()?;
    Ok(dumps.value(&serde_json::to_value(value).map_err(invalid)?, 0))
}

/// minijinja's own drops a line feed at the end.
fn indent(text: &str, width: Option<u8>, first: Option<bool>, options: Kwargs) -> Result<String, Error> {
    let margin = " ".repeat(width.or(options.get("width")?).unwrap_or(4).into());
    let first = first.or(options.get("first")?).unwrap_or(false);
    let blank = options.get::<Option<bool>>("blank")?.unwrap_or(false);
    let line = |(index, line): (usize, &str)| match if index == 0 { first } else { blank || !line.is_empty() }
    {
        true => format!("{margin}{line}"),
        false => line.to_owned(),
    };
    Ok(Vec::from_iter(text.split('\n').enumerate().map(line)).join("\n"))
}

impl Jinja {
    pub fn new(source: &str) -> Result<Self, String> {
        let mut environment = Environment::new();
        let syntax = SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build();
        environment.set_syntax(syntax.map_err(|cause| cause.to_string())?);
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        environment.set_fuel(Some(FUEL));
        environment.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
        environment.add_filter("indent", indent);
        environment.add_filter("tojson", to_json);
        environment.add_filter("generation", |text: &str| format!("{GENERATED}{text}{GENERATED}"));
        // Python cannot iterate over None.
        environment.add_test("iterable", |value: &minijinja::Value| {
            value.kind() != ValueKind::None && value.try_iter().is_ok()
        });
        environment.add_function("raise_exception", |message: &str| Err::<(), _>(invalid(message)));
        environment.add_function("strftime_now", |format: &str| {
            jiff::fmt::strtime::format(format, &jiff::ZonedDateTime::now()).map_err(invalid)
        });
        // Jinja reads every line ending as a line feed.
        let source = with_generation_filter(&source.replace("\r\n", "\n"));
        environment.add_template_owned(NAME, source).map_err(|cause| cause.to_string())?;
        Ok(Self(environment))
    }

    pub fn render(&self, variables: &Value) -> Result<String, String> {
        self.0
            .get_template(NAME)
            .and_then(|template| template.render(Serde(variables)))
            .map_err(|cause| cause.to_string())
    }
}
