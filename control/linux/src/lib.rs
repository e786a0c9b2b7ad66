//! The interface to the kernel: netlink, sockets, devices and namespaces, behind safe functions.
//!
//! Whatever is opened here belongs to the network namespace of the thread that opens it.

pub mod bpf;
pub mod bpffs;
pub mod device;
pub mod inspect;
pub mod ip_socket;
pub mod namespace;
pub mod netlink;
pub mod packet_socket;
pub mod privileges;

/// Gives the kernel the pages that the allocator holds unused.
pub fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code, reason = "the C library's allocator")]
    // SAFETY: the call touches only memory that is free.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}

/// The outcome of a system call that returns a negative number on failure.
fn check<T: Default + PartialOrd>(result: T) -> std::io::Result<T> {
    if result < T::default() { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
