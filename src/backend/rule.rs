//! The six rules, as a choice of decay and a choice of write.

/// How the state fades before each token is written. The CUDA kernels know these by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decay {
    None = 0,
    /// One factor for each head.
    Head = 1,
    /// One factor for each key channel.
    Channel = 2,
}

/// What each token writes under its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// Its value.
    Additive,
    /// `beta` times the part of its value that the state does not yet recall.
    Delta,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub decay: Decay,
    pub write: Write,
}

impl Rule {
    pub const NAMED: [(&'static str, Rule); 6] = [
        ("linear", Rule { decay: Decay::None, write: Write::Additive }),
        ("scalar_gla", Rule { decay: Decay::Head, write: Write::Additive }),
        ("gla", Rule { decay: Decay::Channel, write: Write::Additive }),
        ("delta", Rule { decay: Decay::None, write: Write::Delta }),
        ("gated_delta", Rule { decay: Decay::Head, write: Write::Delta }),
        ("kda", Rule { decay: Decay::Channel, write: Write::Delta }),
    ];

    /// How many decay factors a head with `key_dim` channels has for each token.
    pub fn gates(self, key_dim: usize) -> usize {
        match self.decay {
            Decay::None => 0,
            Decay::Head => 1,
            Decay::Channel => key_dim,
        }
    }

    /// The shape of the log decay `g`, if the rule has one.
    pub fn gate_shape(self, tokens: usize, heads: usize, key_dim: usize) -> Option<Vec<usize>> {
        match self.decay {
            Decay::None => None,
            Decay::Head => Some(vec![tokens, heads]),
            Decay::Channel => Some(vec![tokens, heads, key_dim]),
        }
    }
}
