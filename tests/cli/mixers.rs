//! What the commands do for particular mixers, and starting from a trained model.

use crate::harness::{Scratch, error, number};

#[test]
fn each_memorys_load_and_the_balance_loss_are_logged() {
    let scratch = Scratch::new();
    scratch.json("train text.yaml --out run --set model.pattern=[kda,mom] --set train.steps=2 --set train.grad_accumulation=2");
    for step in scratch.metrics("run") {
        let load = step["load"]["model.layers.1.self_attn.router.weight"].as_array().unwrap();
        assert!(load.len() == 4 && (load.iter().map(number).sum::<f64>() - 1.0).abs() < 1e-9, "{step}");
        // The loss is its weight when the load is even, and at most twice that with two of four.
        assert!((0.009..0.02).contains(&number(&step["aux_loss"])), "{step}");
    }
}

#[test]
fn trained_attention_is_distilled_into_lola_and_then_given_a_cache() {
    let scratch = Scratch::new();
    let teacher = scratch.json(
        "train text.yaml --out teacher --set model.pattern=[attention,attention] --set train.steps=100",
    );
    let lola = "train text.yaml --set model.pattern=[lola,lola] --set model.mixers.lola.window=2";
    let student = scratch.json(&format!(
        "{lola} --out student --set train.init_from=teacher --set train.distil=true --set train.steps=60"
    ));
    let distances: Vec<f64> =
        scratch.metrics("student").iter().map(|step| number(&step["aux_loss"])).collect();
    assert!(distances[59] < 0.75 * distances[0], "{distances:?}");
    let [before, after] = [("teacher", 100), ("student", 60)]
        .map(|(run, step)| scratch.tensors(&format!("{run}/checkpoints/step-{step}/model.safetensors")));
    assert_eq!(after.len(), before.len() + 4);
    before.iter().for_each(|(name, weight)| assert_eq!(error(&after[name], weight), 0.0, "{name}"));

    let whole = scratch.json("eval student --set model.mixers.lola.cache=40");
    assert!((number(&whole["loss"]) - number(&teacher["val_loss"])).abs() < 1e-4, "{whole} {teacher}");
    let tuned = scratch
        .json(&format!("{lola} --out tuned --set train.init_from=student --set train.optimizer.lr=2e-3"));
    assert!(number(&tuned["val_loss"]) < number(&student["val_loss"]));
    let greedy = |model| {
        scratch.json(&format!("generate {model} --prompt line --temperature 0 --max-tokens 30"))["text"]
            .clone()
    };
    assert_eq!(greedy("student --set model.mixers.lola.cache=1000000"), greedy("teacher"));
}

#[test]
fn frozen_weights_stay_and_a_source_that_does_not_fit_is_refused() {
    let scratch = Scratch::trained();
    let start =
        "train text.yaml --set train.init_from=run --set train.freeze=['*'] --set train.unfreeze=['*.mlp.*']";
    let fixed = "--set train.schedule=constant";
    scratch.json(&format!("{start} {fixed} --out whole"));
    scratch.json(&format!("{start} {fixed} --out resumed --set train.steps=10"));
    scratch.json(&format!("{start} {fixed} --out resumed --resume"));
    scratch.assert_same_run("whole", "resumed", 20);
    let [before, after] =
        ["run", "whole"].map(|run| scratch.tensors(&format!("{run}/checkpoints/step-20/model.safetensors")));
    for (name, weight) in &before {
        assert_eq!(error(&after[name], weight) > 0.0, name.contains(".mlp."), "{name}");
    }
    scratch.refuses(
        &format!("{start} --out no --set model.num_layers=3"),
        "`model.layers.2.input_layernorm.weight` is missing",
    );
    scratch.refuses(&format!("{start} --out no --set train.unfreeze=[]"), "leaves no weight to train");
    scratch.refuses(&format!("{start} --out no --set train.unfreeze=[mpl]"), "matches no weight");
    scratch.refuses("train text.yaml --out no --set train.init_from=nowhere", "there is no model at");
    assert!(!scratch.path("no").exists());
}

#[test]
fn rosa_is_added_to_a_trained_model_with_the_rest_frozen() {
    let scratch = Scratch::trained();
    let tuned = scratch.json("train text.yaml --out rosa --set train.init_from=run --set model.rosa={} --set train.freeze=['*'] --set train.unfreeze=['*.rosa.*']");
    assert!(number(&tuned["val_loss"]) < number(&scratch.json("eval run")["loss"]));
    let [before, after] =
        ["run", "rosa"].map(|run| scratch.tensors(&format!("{run}/checkpoints/step-20/model.safetensors")));
    before.iter().for_each(|(name, weight)| assert_eq!(error(&after[name], weight), 0.0, "{name}"));
}
