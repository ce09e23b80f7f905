//! Entry points that ignore their arguments, because they either have nothing to do or are refused.
//!
//! In the C calling conventions the caller cleans up, so these need not declare their parameters.

use super::status::{Status, blas, driver, random};
use super::{Handle, Out, STATELESS, give};
use crate::Error;

macro_rules! succeed {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> Status {
            0
        }
    )*};
}

/// Functions whose first parameter receives a new handle.
macro_rules! create {
    ($library:ident: $($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(handle: Out<Handle>) -> Status {
            $library(|| give(handle, STATELESS))
        }
    )*};
}

macro_rules! refuse {
    ($library:ident: $($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> Status {
            $library(|| Err(Error::Unsupported(stringify!($name).to_owned())))
        }
    )*};
}

create!(random: curandCreateGenerator);

succeed! {
    cuDevicePrimaryCtxRelease_v2 cuFuncSetCacheConfig
    cuStreamDestroy_v2
    curandDestroyGenerator curandSetStream curandSetPseudoRandomGeneratorSeed curandSetGeneratorOffset
}

// The simulator never gives a time.
refuse!(driver: cuEventElapsedTime cuEventElapsedTime_v2);

// cudarc and candle link to these whether or not a program calls them.
refuse! {
    driver: cuCtxCreate_v4 cuCtxDestroy_v2 cuModuleLoad cuModuleGetGlobal_v2 cuLaunchCooperativeKernel
    cuMemHostAlloc cuMemFreeHost cuMemcpyPeerAsync
}
refuse!(blas: cublasSgemm_v2 cublasDgemm_v2 cublasSgemmStridedBatched cublasDgemmStridedBatched);
refuse! {
    random: curandGenerateUniform curandGenerateUniformDouble curandGenerateNormal curandGenerateNormalDouble
}

// Host objects from nvcc register their kernels with the runtime before `main`, and never launch them.
succeed! {
    __cudaRegisterFatBinaryEnd __cudaUnregisterFatBinary __cudaRegisterFunction __cudaRegisterVar
    __cudaInitModule
}
refuse! {
    driver: __cudaPushCallConfiguration __cudaPopCallConfiguration __cudaGetKernel __cudaLaunchKernel
    cudaLaunchKernel
}

#[unsafe(no_mangle)]
extern "C" fn __cudaRegisterFatBinary() -> Handle {
    STATELESS
}
