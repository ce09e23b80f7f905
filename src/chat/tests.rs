//! The texts that are expected here are those of transformers' `apply_chat_template`.

use super::*;
use crate::testing::with_file;

const PLAIN: &str = "{% for m in messages %}<{{ m.role }}>\n{{ m.content | trim }}</>\n{% endfor %}{% if add_generation_prompt %}<assistant>\n{% endif %}";

/// Keeps the reasoning of the last turn only, and opens it in the prompt.
const REASONING: &str = "{% for m in messages %}<{{ m.role }}>{% if m.role == 'assistant' and loop.last %}[{{ m.reasoning }}]{% endif %}\
{{ m.content }}{{ m.tool_calls | tojson if m.tool_calls }}</>{% endfor %}{% if add_generation_prompt %}<assistant>[{% endif %}";

const MARKED: &str = "{% for m in messages %}\n  {{ m.role }}:\n  {%- if m.role == 'assistant' %}\n    {%- generation %}{{ m.content }}.{% endgeneration -%}\n  {% else %}{{ m.content }}{% endif %}\n\n{% endfor %}";

fn chat(source: &str) -> Result<Chat> {
    with_file("template.jinja", source, |path| Chat::new(&Tokenizer::BYTES.with_template(path)?))
}

fn conversation(row: Value) -> Conversation {
    Conversation::from_row(row.as_object().unwrap(), "messages").unwrap().unwrap()
}

/// The text, with guillemets around what is learned.
fn shown(source: &str, row: Value) -> Result<String> {
    let Transcript { mut text, answers } = chat(source)?.transcript(&conversation(row)).unwrap();
    for answer in answers.into_iter().rev() {
        text.insert(answer.end, '»');
        text.insert(answer.start, '«');
    }
    Ok(text)
}

fn turns(contents: &[&str]) -> Value {
    contents
        .iter()
        .zip(["user", "assistant"].into_iter().cycle())
        .map(|(content, role)| message(role, content))
        .collect()
}

#[test]
fn each_answer_is_learned_from_after_its_prompt_to_the_end_of_its_turn() -> Result<()> {
    let row = json!({ "messages": turns(&["é", " é ", "é", "", "?"]) });
    assert_eq!(
        shown(PLAIN, row)?,
        "<user>\né</>\n<assistant>\n«é</>\n»<user>\né</>\n<assistant>\n«</>\n»<user>\n?</>\n"
    );
    let row = json!({ "messages": turns(&["a", "b", "c", "d"]) });
    assert_eq!(shown(MARKED, row)?, "  user:a\n  assistant:«b.»\n  user:c\n  assistant:«d.»\n");
    Ok(())
}

#[test]
fn a_turn_that_is_written_differently_once_others_follow_is_still_found() -> Result<()> {
    let mut messages = turns(&["a", "b", "c", "d"]);
    messages[1]["tool_calls"] = json!([{ "name": "f" }]);
    [1, 3].into_iter().for_each(|turn| messages[turn]["reasoning"] = "hm".into());
    assert_eq!(
        shown(REASONING, json!({ "messages": messages }))?,
        r#"<user>a</><assistant>«b[{"name": "f"}]</>»<user>c</><assistant>[«hm]d</>»"#
    );
    Ok(())
}

#[test]
fn only_the_completion_of_a_prompt_is_learned() -> Result<()> {
    let row = json!({ "prompt": turns(&["a", "b", "c"]), "completion": "d" });
    assert_eq!(shown(MARKED, row.clone())?, "  user:a\n  assistant:b.\n  user:c\n  assistant:«d.»\n");
    assert_eq!(shown(PLAIN, row)?.matches('«').count(), 1);
    Ok(())
}

#[test]
fn jinja_is_as_transformers_has_it() -> Result<()> {
    let row = json!({
        "messages": [{ "from": "human", "value": " a,b " }],
        "tools": r#"[{"z": "<é>", "a": [1, 2.0, 1e-7], "m": {}}]"#,
        "chat_template_kwargs": { "thinking": false },
    });
    for (source, text) in [
        ("{{ tools | tojson }}", r#"[{"z": "<é>", "a": [1, 2.0, 1e-07], "m": {}}]"#),
        ("{{ tools[0].a[:1] | tojson(indent=2) }}", "[\n  1\n]"),
        (
            "{{ tools[0] | tojson(ensure_ascii=true, sort_keys=true, separators=(',', ':')) }}",
            r#"{"a":[1,2.0,1e-07],"m":{},"z":"<\u00e9>"}"#,
        ),
        ("{{ messages[0].content.strip().split(',')[-1] }} {{ messages[0].role }}\n", "b user"),
        ("{{ thinking }} {{ documents }} {{ documents is iterable }}\r\n.", "False None False\n."),
        ("{{ '{\\n' | indent(2, first=true) }}", "  {\n"),
        ("{% for key, _ in tools[0].items() %}{{ key }}{% break %}{% endfor %}", "z"),
    ] {
        assert_eq!(chat(source)?.prompt(&conversation(row.clone())).as_deref(), Ok(text));
    }
    let refusal = chat("{{ raise_exception('no system role') }}")?.prompt(&conversation(row));
    assert!(refusal.unwrap_err().contains("no system role"));
    Ok(())
}
