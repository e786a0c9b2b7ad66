//! Macros that make a test of a scenario for each path and family.

/// Runs each scenario with native XDP and with TC alone.
macro_rules! on_both_paths {
    ($($scenarios:tt)*) => {
        scenarios!([(xdp, "xdp", V4), (tc, "tc", V4)] $($scenarios)*);
    };
}

/// The same, in IPv4 and in IPv6.
macro_rules! in_both_families {
    ($($scenarios:tt)*) => {
        scenarios!([(xdp, "xdp", V4), (tc, "tc", V4), (xdp_ipv6, "xdp", V6), (tc_ipv6, "tc", V6)] $($scenarios)*);
    };
}

/// For those in which the family matters to the controller alone: IPv6 takes one path.
macro_rules! once_more_in_ipv6 {
    ($($scenarios:tt)*) => {
        scenarios!([(xdp, "xdp", V4), (tc, "tc", V4), (xdp_ipv6, "xdp", V6)] $($scenarios)*);
    };
}

macro_rules! in_ipv6 {
    ($($scenarios:tt)*) => {
        scenarios!([(xdp, "xdp", V6), (tc, "tc", V6)] $($scenarios)*);
    };
}

macro_rules! scenarios {
    ($runs:tt $($name:ident),* $(,)?) => {$(
        mod $name {
            scenarios!(@each $runs, $name);
        }
    )*};
    (@each [$(($test:ident, $mode:literal, $family:ident)),*], $name:ident) => {$(
        #[test]
        fn $test() {
            crate::support::run($mode, roamcast_wire::Family::$family, super::$name);
        }
    )*};
}
