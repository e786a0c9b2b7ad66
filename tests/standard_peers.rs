//! Registrations with nodes and agents of other makes.
