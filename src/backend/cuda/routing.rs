//! Routing on the device: the top-k, the sort, the weights of the choices, and the sum of what they gave.

use bytemuck::{Pod, Zeroable};
use candle_core::{DType, Tensor};

use super::launch::{Cost, Grid, Plain, args, int, out};
use super::tiles::{WARP, bytes_in};
use super::{Cuda, typed};
use crate::Result;
use crate::backend::*;

/// `Router` in `routing.cu`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct RouterArg([i32; 5]);

impl Plain for RouterArg {
    const C_TYPE: &str = "Router";
}

/// `Sort` in `routing.cu`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct SortArg([i32; 5]);

impl Plain for SortArg {
    const C_TYPE: &str = "Sort";
}

fn ints([a, b, c, d, e]: [usize; 5]) -> Result<[i32; 5]> {
    Ok([int(a)?, int(b)?, int(c)?, int(d)?, int(e)?])
}

impl Cuda {
    fn sort(&self, choices: Tensor, experts: usize) -> Result<Routing> {
        // Tiles are never shorter than a row of the histogram, which is then no larger than the choices.
        let rows = choices.elem_count();
        let tile_size = experts.max(512);
        let tiles = rows.div_ceil(tile_size);
        let sort = SortArg(ints([rows, choices.dim(1)?, experts, tiles, tile_size])?);
        let indices = |count: usize| self.uninit(count, DType::U32);
        let histogram = indices(tiles * experts)?;
        let offsets = indices(experts + 1)?;
        let places = indices(rows)?;
        let tokens = indices(rows)?;
        let loads = self.uninit(experts, DType::F32)?;
        if tiles * WARP <= Grid::THREADS {
            let args = args![
                &choices,
                out(&histogram),
                out(&offsets),
                out(&loads),
                out(&places),
                out(&tokens),
                sort
            ];
            self.launch("route_sort", Grid::blocks(1), args)?;
        } else {
            let args = args![&choices, out(&histogram), out(&places), sort];
            self.launch("route_count", Grid::threads(tiles * WARP), args)?;
            self.launch(
                "route_scan",
                Grid::blocks(1),
                args![out(&histogram), out(&offsets), out(&loads), sort],
            )?;
            let args = args![&choices, &histogram, &offsets, out(&places), out(&tokens), sort];
            self.launch("route_place", Grid::threads(rows), args)?;
        }
        Ok(Routing { choices, places, tokens, offsets, loads })
    }
}

impl Route for Cuda {
    fn route(&self, router: &Router, scores: &Tensor, bias: Option<&Tensor>) -> Result<Routing> {
        let (tokens, experts) = scores.dims2()?;
        let Router { top_k, always, groups, top_groups } = *router;
        let choices = self.uninit((tokens, top_k + always), DType::U32)?;
        let open = (top_groups < groups).then(|| self.uninit((tokens, groups), DType::U32)).transpose()?;
        let router = RouterArg(ints([experts, top_k, always, groups, top_groups])?);
        let bias = bias.cloned();
        let args = args![scores, &bias, out(&open), out(&choices), tokens, router];
        self.launch("route_top_k", Grid::threads(tokens * WARP), args)?;
        self.sort(choices, experts + always)
    }

    fn routed_sequences(&self, routing: &Routing, sequences: &Segments) -> Result<Segments> {
        let experts = routing.loads.elem_count();
        let count = sequences.count();
        let spans = self.spans(sequences.iter(), 1)?;
        let starts = self.uninit(experts * count, DType::U32)?;
        let args = args![&routing.tokens, &routing.offsets, &spans.table, out(&starts), experts, count];
        // Each thread makes one binary search.
        let probes = (routing.tokens.elem_count() as f64 / experts as f64).max(1.0).log2();
        let bytes = (1.0 + probes) * bytes_in([&starts]) + bytes_in([&routing.offsets]);
        self.launch_at(Cost::bytes(bytes), "route_sequences", Grid::threads(experts * count), args)?;
        let mut starts: Vec<usize> =
            starts.to_vec1::<u32>()?.into_iter().map(|start| start as usize).collect();
        if !self.executes() {
            // Nothing was chosen, so a rehearsal goes on as if the load were even.
            let each = routing.choices.dim(1)?;
            let start = |way, first| (way * sequences.tokens() + first) * each / experts;
            starts = (0..experts)
                .flat_map(|way| sequences.iter().map(move |rows| start(way, rows.start)))
                .collect();
        }
        starts.push(routing.tokens.elem_count());
        Ok(Segments::from_lengths(starts.windows(2).map(|pair| pair[1] - pair[0])))
    }

    fn balance(&self, bias: &Tensor, loads: &Tensor, rate: f64) -> Result<()> {
        self.launch("route_balance", Grid::blocks(1), args![out(bias), loads, bias.elem_count(), rate as f32])
    }
}

/// The choices, and for each its weight and its score. The other scores are not read.
fn chosen_bytes(op: &RouteWeights, weights: &Tensor) -> f64 {
    bytes_in([weights, weights]) + bytes_in(&op.choices)
}

impl Kernel<RouteWeights> for Cuda {
    fn forward(&self, op: &RouteWeights, inputs: &RouteWeightsInputs, _: Pass) -> Result<Forward> {
        let (tokens, experts) = inputs.scores.dims2()?;
        let each = op.each(inputs);
        let weights = self.uninit((tokens, each), DType::F32)?;
        self.launch_at(
            Cost::bytes(chosen_bytes(op, &weights)),
            "route_weights",
            Grid::threads(tokens * WARP),
            args![
                &inputs.scores,
                &op.choices,
                out(&weights),
                tokens,
                experts,
                each,
                op.weighting as usize,
                op.scale as f32
            ],
        )?;
        Ok(weights.into())
    }

    fn backward(
        &self,
        op: &RouteWeights,
        inputs @ RouteWeightsInputs { scores }: &RouteWeightsInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<RouteWeightsInputs> {
        let (tokens, experts) = scores.dims2()?;
        let d_scores = self.like(scores)?;
        let weighting = op.weighting as usize;
        let scale = op.scale as f32;
        self.launch_at(
            Cost::bytes(chosen_bytes(op, &upstream[0]) + bytes_in([&d_scores])),
            "route_weights_backward",
            Grid::threads(tokens * WARP),
            args![
                scores,
                &op.choices,
                &upstream[0],
                out(&d_scores),
                tokens,
                experts,
                op.each(inputs),
                weighting,
                scale
            ],
        )?;
        Ok(RouteWeightsInputs { scores: d_scores })
    }
}

impl Kernel<Combine> for Cuda {
    fn forward(
        &self,
        op: &Combine,
        CombineInputs { x, weight, residual }: &CombineInputs,
        _: Pass,
    ) -> Result<Forward> {
        let (tokens, terms) = weight.dims2()?;
        let width = x.dim(1)?;
        let y = self.uninit((tokens, width), x.dtype())?;
        self.launch(
            &typed("combine", x),
            Grid::cells(tokens, width),
            args![x, weight, &op.places, residual, out(&y), tokens, terms, width],
        )?;
        Ok(y.into())
    }

    fn backward(
        &self,
        op: &Combine,
        CombineInputs { x, weight, residual }: &CombineInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<CombineInputs> {
        let (tokens, terms) = weight.dims2()?;
        let dx = self.like(x)?;
        let d_weight = self.like(weight)?;
        self.launch(
            &typed("combine_backward", x),
            Grid::threads(tokens * terms * WARP),
            args![x, weight, &op.places, &upstream[0], out(&dx), out(&d_weight), tokens, terms, x.dim(1)?],
        )?;
        Ok(CombineInputs {
            x: dx,
            weight: d_weight,
            residual: residual.as_ref().map(|_| upstream[0].clone()),
        })
    }
}
