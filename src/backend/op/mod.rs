//! The ops: what each computes, and the shapes that it accepts.
//!
//! `N` counts tokens, `S` sequences and `H` heads; `K` and `V` are the key and value sizes.

mod attention;
mod omega;
mod recurrence;
mod routing;
mod rows;

use candle_core::Tensor;

use crate::Result;
use crate::error::{refuse, require};
pub use attention::*;
pub use omega::*;
pub use recurrence::*;
pub use routing::*;
pub use rows::*;

/// The largest key or value size of a recurrent head.
pub const MAX_HEAD_DIM: usize = 256;
/// The widest short convolution.
pub const MAX_CONV_SIZE: usize = 16;

/// The inputs that stay in f32 when the others are bf16. So do their gradients, final states, log-sums and
/// the output of the decay gate.
pub const ALWAYS_F32: [&str; 6] = ["g", "h0", "weight", "a_log", "bias", "scores"];

/// An op's named inputs, holding tensors, their gradients, or anything else.
pub trait Operands {
    /// As a profile shows it.
    const NAME: &str;

    type Inputs<T>;

    /// Applies `f` to the name and content of each input that is present, in a fixed order.
    fn map<'a, A: 'a, B>(
        inputs: &'a Self::Inputs<A>,
        f: impl FnMut(&'static str, &'a A) -> Result<B>,
    ) -> Result<Self::Inputs<B>>;

    fn list<T: Clone>(inputs: &Self::Inputs<T>) -> Vec<(&'static str, T)>;
}

/// A differentiable function, with its settings.
pub trait Op: Operands + 'static {
    /// Whether its forward pass costs little more than reading its inputs, so that its one output may be computed again
    /// and not kept.
    const IS_CHEAP: bool = false;

    /// An input that is only added to the output, and so is not kept. The backward pass gets another tensor of its shape.
    const ADDEND: Option<&str> = None;

    /// Refuses inputs whose shapes do not fit the op or each other.
    fn check(&self, inputs: &Self::Inputs<Tensor>) -> Result<()>;
}

macro_rules! operands {
    ($op:ident, called $name:literal, takes $inputs:ident { $($needed:ident),+ $(; optional $($optional:ident),+)? }) => {
        #[derive(Clone, Debug)]
        pub struct $inputs<T = Tensor> {
            $(pub $needed: T,)+
            $($(pub $optional: Option<T>,)+)?
        }

        impl Operands for $op {
            const NAME: &str = $name;

            type Inputs<T> = $inputs<T>;

            fn map<'a, A: 'a, B>(
                inputs: &'a $inputs<A>,
                mut f: impl FnMut(&'static str, &'a A) -> Result<B>,
            ) -> Result<$inputs<B>> {
                Ok($inputs {
                    $($needed: f(stringify!($needed), &inputs.$needed)?,)+
                    $($($optional: inputs.$optional.as_ref().map(|x| f(stringify!($optional), x)).transpose()?,)+)?
                })
            }

            fn list<T: Clone>(inputs: &$inputs<T>) -> Vec<(&'static str, T)> {
                let all = [
                    $((stringify!($needed), Some(&inputs.$needed)),)+
                    $($((stringify!($optional), inputs.$optional.as_ref()),)+)?
                ];
                all.into_iter().filter_map(|(name, x)| Some((name, x?.clone()))).collect()
            }
        }
    };
}

use operands;

/// Words shape errors for one op.
pub struct Shapes(pub &'static str);

impl Shapes {
    /// The `N` axes of `tensor`, of which only the first may be empty.
    pub fn axes<const N: usize>(&self, name: &str, tensor: &Tensor) -> Result<[usize; N]> {
        match <[usize; N]>::try_from(tensor.dims()) {
            Ok(axes) if !axes[1..].contains(&0) => Ok(axes),
            _ => refuse!(
                Shape,
                "{}: {name} is {:?}, but needs {N} axes that are not empty",
                self.0,
                tensor.dims()
            ),
        }
    }

    pub fn is(&self, name: &str, tensor: &Tensor, shape: &[usize]) -> Result<()> {
        require!(
            tensor.dims() == shape,
            Shape,
            "{}: {name} is {:?}, but must be {shape:?}",
            self.0,
            tensor.dims()
        );
        Ok(())
    }

    pub fn is_if_given(&self, name: &str, tensor: &Option<Tensor>, shape: &[usize]) -> Result<()> {
        tensor.as_ref().map_or(Ok(()), |tensor| self.is(name, tensor, shape))
    }

    /// `tensor` is given exactly when there is a shape for it.
    pub fn matches(&self, name: &str, tensor: &Option<Tensor>, shape: Option<Vec<usize>>) -> Result<()> {
        match (tensor, shape) {
            (Some(tensor), Some(shape)) => self.is(name, tensor, &shape),
            (None, Some(shape)) => refuse!(Shape, "{}: this rule needs {name}, of shape {shape:?}", self.0),
            (Some(_), None) => refuse!(Shape, "{}: this rule takes no {name}", self.0),
            (None, None) => Ok(()),
        }
    }

    pub fn groups(&self, name: &str, heads: usize, key_heads: usize) -> Result<()> {
        let op = self.0;
        require!(
            heads.is_multiple_of(key_heads),
            Shape,
            "{op}: the {heads} heads of {name} are no multiple of the {key_heads} heads of k"
        );
        Ok(())
    }
}
