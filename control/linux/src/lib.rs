//! The kernel's edge: netlink, sockets, devices and namespaces, behind safe functions.
//!
//! Whatever is opened here belongs to the network namespace of the thread that opens it.

pub mod bpf;
pub mod device;
pub mod ip_socket;
pub mod namespace;
pub mod netlink;
pub mod packet_socket;
pub mod privileges;

/// The outcome of a system call that returns a negative number on failure.
fn check<T: Default + PartialOrd>(result: T) -> std::io::Result<T> {
    if result < T::default() { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
