//! The operations that aya lacks, or offers only with exclusive access or more privilege than they need.
#![expect(unsafe_code, reason = "the bpf system call")]

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::libc;

const MAP_LOOKUP_ELEM: libc::c_int = 1;
const MAP_UPDATE_ELEM: libc::c_int = 2;
const OBJ_GET: libc::c_int = 7;
const PROG_ATTACH: libc::c_int = 8;
const PROG_DETACH: libc::c_int = 9;
const LINK_DETACH: libc::c_int = 34;
const TCX_INGRESS: u32 = 46;
const REPLACE: u32 = 4;

#[repr(C)]
struct ElementAttributes {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

/// Puts `inner` into the array of maps `outer`. It is visible at once, but the call returns only
/// after an RCU grace period.
pub fn set_inner_map(outer: BorrowedFd<'_>, index: u32, inner: BorrowedFd<'_>) -> io::Result<()> {
    element(MAP_UPDATE_ELEM, outer, index, inner.as_raw_fd().cast_unsigned()).map(drop)
}

/// The id of the map at `index` of the array of maps `outer`.
pub fn inner_map_id(outer: BorrowedFd<'_>, index: u32) -> Option<u32> {
    element(MAP_LOOKUP_ELEM, outer, index, 0).ok()
}

/// Takes a link's program off its interface now, whoever else still holds the link.
pub fn detach_pinned_link(pin: &Path) -> io::Result<()> {
    let path = CString::new(pin.as_os_str().as_bytes())?;
    let attributes = path.as_ptr().expose_provenance() as u64;
    // SAFETY: the first field of the attributes is the path, which outlives the call; the kernel zeroes the rest.
    let link = crate::check(unsafe { libc::syscall(libc::SYS_bpf, OBJ_GET, &raw const attributes, size_of::<u64>()) })?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    let link = unsafe { OwnedFd::from_raw_fd(link as libc::c_int) };
    let attributes = link.as_raw_fd();
    // SAFETY: the attributes are one descriptor.
    crate::check(unsafe { libc::syscall(libc::SYS_bpf, LINK_DETACH, &raw const attributes, size_of::<u32>()) })
        .map(drop)
}

/// Adds, replaces or removes a TCX program, with no link.
pub fn set_tcx(ifindex: u32, egress: bool, old: Option<BorrowedFd<'_>>, new: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let number = |program: Option<BorrowedFd<'_>>| program.map_or(0, |program| program.as_raw_fd().cast_unsigned());
    let (command, replaced) = if new.is_some() { (PROG_ATTACH, old) } else { (PROG_DETACH, None) };
    let flags = if replaced.is_some() { REPLACE } else { 0 };
    let attributes = [ifindex, number(new.or(old)), TCX_INGRESS + u32::from(egress), flags, number(replaced)];
    // SAFETY: the attributes are these five integers.
    crate::check(unsafe { libc::syscall(libc::SYS_bpf, command, &raw const attributes, size_of_val(&attributes)) })
        .map(drop)
}

fn element(command: libc::c_int, map: BorrowedFd<'_>, key: u32, mut value: u32) -> io::Result<u32> {
    let attributes = ElementAttributes {
        map: map.as_raw_fd().cast_unsigned(),
        padding: 0,
        key: (&raw const key).expose_provenance() as u64,
        value: (&raw mut value).expose_provenance() as u64,
        flags: 0,
    };
    // SAFETY: an array of maps has four-byte keys and values, and both outlive the call.
    crate::check(unsafe { libc::syscall(libc::SYS_bpf, command, &raw const attributes, size_of_val(&attributes)) })?;
    Ok(value)
}
