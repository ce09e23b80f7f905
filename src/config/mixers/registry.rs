//! The mixers that other crates have added.

use std::any::TypeId;
use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use super::{AnyMixerConfig, Table, Type};
use crate::Result;
use crate::config::NORM_EPS;
use crate::error::{lock, require};
use crate::mixer::{Mixer, MixerConfig, ResidualStream, WeightBuilder, WeightSpec};

static REGISTERED: Mutex<Vec<(&str, TypeId, Type)>> = Mutex::new(Vec::new());

/// Makes `name` a type of mixer in every config that this process reads from now on, also in those of checkpoints. The
/// [`mixer`](crate::mixer) module has an example. Registering the same again does nothing.
///
/// # Errors
/// If another mixer has that name, or it has characters other than letters, digits, `_` and `-`.
pub fn register_mixer<C: MixerConfig>(name: &'static str) -> Result<()> {
    let is_word = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
    require!(is_word, Config, "a mixer cannot be called `{name}`; use letters, digits, `_` and `-`");
    let mut registered = lock(&REGISTERED);
    let earlier = registered.iter().find(|(known, ..)| *known == name).map(|&(_, id, _)| id);
    let is_built_in = AnyMixerConfig::built_in().any(|(known, _)| known == name);
    require!(
        !is_built_in && earlier.is_none_or(|id| id == TypeId::of::<C>()),
        Config,
        "there is already a mixer called `{name}`"
    );
    registered.extend(earlier.is_none().then_some((name, TypeId::of::<C>(), Type::Other(read::<C>))));
    Ok(())
}

pub(super) fn types() -> Vec<(&'static str, Type)> {
    let registered = lock(&REGISTERED);
    registered.iter().map(|&(name, _, kind)| (name, kind)).collect()
}

fn read<C: MixerConfig>(table: &mut Table, hidden_size: usize) -> AnyMixerConfig {
    // After a complaint the config is refused, so any mixer can stand in.
    let Some(config) = table.deserialize::<C>(&["type", "rosa", "post_norm"]) else {
        return AnyMixerConfig::BaseConv(1);
    };
    if let Err(cause) = config.check(hidden_size).and_then(|()| check_weights(&config, hidden_size)) {
        table.refuse(format_args!("is not valid: {cause}"));
    }
    AnyMixerConfig::Registered(Arc::new(config))
}

/// A checkpoint could not hold two weights of one name.
fn check_weights(config: &impl MixerConfig, width: usize) -> Result<(), String> {
    let mut specs = Vec::new();
    let mut builder = WeightBuilder::new(&mut specs);
    let mixer = config.build(ResidualStream { width, norm_eps: NORM_EPS }, &mut builder);
    builder.matrix("o_proj", width, mixer.width());
    let mut names = HashSet::new();
    specs.iter().try_for_each(|WeightSpec { name, shape, .. }| {
        match (names.insert(name), shape.contains(&0)) {
            (false, _) => Err(format!("the layer would have two weights called `{name}`")),
            (_, true) => Err(format!("its weight `{name}` would have the empty shape {shape:?}")),
            _ => Ok(()),
        }
    })
}
