//! Whenever a stream does not arrive, `show` or `doctor` names the cause.
