//! Tests of the simulator on small PTX, and on two matrix products that Triton 3.9 compiled.

mod arithmetic;
mod blas;
mod collectives;
mod control;
mod counts;
mod device;
mod faults;
mod graphs;
mod recording;
mod support;
mod tensor;
