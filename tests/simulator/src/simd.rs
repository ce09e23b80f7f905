//! Lets the compiler use AVX2 and FMA on hosts that have them, without a build flag.

/// Runs `work`, which must be `#[inline(always)]` to be compiled for the wider vectors.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,fma")]
        fn wide<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        #[cold]
        #[inline(never)]
        fn narrow<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            // SAFETY: the host has both features.
            unsafe { wide(work) }
        } else {
            narrow(work)
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    work()
}

/// `sum += scale * terms`.
#[inline(always)]
pub fn add_scaled<const N: usize>(sum: &mut [f32; N], scale: f32, terms: &[f32; N]) {
    for i in 0..N {
        sum[i] = scale.mul_add(terms[i], sum[i]);
    }
}
