//! Training on conversations, and asking the result.

use serde_json::{Value, json};

use crate::harness::{Scratch, fixture};

const TEMPLATE: &str = "{% for m in messages %}{{ m.role[0] }}:{{ m.content }};{% endfor %}{% if add_generation_prompt %}a:{% endif %}";
const CONFIG: &str = "\
model: {hidden_size: 32, pattern: [kda, mla]}
data: {type: chat, files: rows, template: template.jinja, seq_len: 40, validation_fraction: 0.25}
train: {steps: 2, batch_size: 2, optimizer: {lr: 1e-2}}
";

/// The rows of `fixtures/chats`.
fn pairs() -> impl Iterator<Item = (String, String)> {
    (0..12).map(|n| (format!("é, {n}?"), "yes".repeat(1 + n % 3)))
}

fn lines(row: impl Fn(String, String) -> Value) -> String {
    pairs().map(|(question, answer)| format!("{}\n", row(question, answer))).collect()
}

fn messages(question: String, answer: String) -> Value {
    json!({ "messages": [{ "role": "user", "content": question }, { "role": "assistant", "content": answer }] })
}

fn chatting() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("chat.yaml", CONFIG);
    scratch.write("template.jinja", TEMPLATE);
    scratch.write("rows", lines(messages));
    scratch
}

#[test]
fn only_answers_are_scored_and_packing_changes_no_loss() {
    let scratch = chatting();
    scratch.json("train chat.yaml --out run");
    let [packed, apart] = [40, 22].map(|length| scratch.json(&format!("eval run --seq-len {length}")));
    assert_eq!([&packed["tokens"], &apart["tokens"]], ["yes;yesyes;yesyesyes;".len(); 2]);
    assert!((packed["loss"].as_f64().unwrap() - apart["loss"].as_f64().unwrap()).abs() < 1e-5);
    let (_, said) = scratch.json_and_notices("train chat.yaml --out cut --set data.seq_len=11");
    assert!(
        said.contains("12 of 12 conversations are cut") && said.contains("2 of those keep no answer"),
        "{said}"
    );
}

#[test]
fn every_format_and_spelling_gives_the_same_run_which_resumes() {
    let scratch = chatting();
    let train = "train chat.yaml --set train.steps=6 --set train.schedule=constant --set train.eval_every=3";
    scratch.json(&format!("{train} --out whole"));
    let csv = pairs().fold("Prompt,Completion\r\n".to_owned(), |csv, (question, answer)| {
        csv + &format!("\"{question}\",{answer}\r\n")
    });
    let mut files = vec![
        lines(|prompt, completion| json!({ "prompt": prompt, "completion": completion })).into_bytes(),
        lines(|question, answer| json!({ "messages": [{ "from": "human", "value": question }, { "from": "gpt", "value": answer }] })).into_bytes(),
        serde_json::to_vec_pretty(&Vec::from_iter(pairs().map(|(question, answer)| messages(question, answer)))).unwrap(),
        csv.into_bytes(),
    ];
    files.extend(
        ["rows.parquet", "rows.arrow"].map(|name| std::fs::read(fixture("chats").join(name)).unwrap()),
    );
    for (index, file) in files.into_iter().enumerate() {
        scratch.write("rows", file);
        scratch.json(&format!("{train} --out run{index} --set train.steps=3"));
        scratch.json(&format!("{train} --out run{index} --resume"));
        scratch.assert_same_run("whole", &format!("run{index}"), 6);
    }
}

#[test]
fn a_trained_model_answers_through_its_own_copy_of_the_template() {
    let scratch = chatting();
    scratch.write("rows", lines(messages).repeat(4));
    scratch.json("train chat.yaml --out run --set train.steps=150 --set train.batch_size=4");
    std::fs::remove_file(scratch.path("template.jinja")).unwrap();
    scratch.json("export run --out folder");
    scratch.write("questions", "é, 0?\né, 1?\n");
    scratch.write("rows", lines(messages));
    for model in ["run", "folder"] {
        let ask = format!("generate {model} --chat --temperature 0 --max-tokens 4");
        assert_eq!(scratch.output(&format!("{ask} --prompt é,~0?")).stdout, b"yes;\n");
        for file in ["questions", "rows"] {
            let results = scratch.json(&format!("{ask} --prompts {file}"))["results"].take();
            assert_eq!([&results[1]["prompt"], &results[1]["text"]], ["u:é, 1?;a:", "yesy"]);
        }
        assert_eq!(
            scratch.json(&format!("{ask} --prompts questions --system S"))["results"][0]["prompt"],
            "s:S;u:é, 0?;a:"
        );
    }
}

#[test]
fn bad_rows_and_templates_are_refused_with_their_place() {
    let scratch = chatting();
    for (row, cause) in [
        (r#"{"messages": "hello"}"#, "line 13: the field `messages` is not a list"),
        (r#"{"messages": [{"role": "user"}]}"#, "line 13: message 1 of `messages` needs"),
        (r#"{"prompt": "hello"}"#, "line 13: it has a `prompt`, and no `completion`"),
        (r#"{"dialog": []}"#, "name one of [dialog]"),
    ] {
        scratch.write(
            "rows",
            lines(messages) + row + "\n{\"messages\": [{\"role\": \"user\", \"content\": \"?\"}]}",
        );
        scratch.refuses("train chat.yaml", cause);
        let (_, said) = scratch.json_and_notices("train chat.yaml --skip-bad-rows");
        assert!(said.contains("skipped 1 row without an assistant's turn; skipped 1 bad row"), "{said}");
    }
    scratch.refuses("train chat.yaml --set data.template=null", "has no chat template");
    scratch.refuses("train chat.yaml --set data.files=corpus.txt", "is plain text");
    for (template, cause) in [
        ("{% if %}", "cannot use the chat template"),
        ("{{ raise_exception('no') }}", "line 1: the chat template refuses it"),
    ] {
        scratch.write("template.jinja", template);
        scratch.refuses("train chat.yaml", cause);
    }
    scratch.json("train text.yaml --out plain --set train.steps=1");
    scratch.refuses("generate plain --chat --prompt hello", "has no chat template");
}
