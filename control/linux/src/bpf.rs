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
const PROG_LOAD: libc::c_int = 5;
const OBJ_GET: libc::c_int = 7;
const PROG_ATTACH: libc::c_int = 8;
const PROG_DETACH: libc::c_int = 9;
const OBJ_GET_INFO: libc::c_int = 15;
const LINK_UPDATE: libc::c_int = 29;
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

#[repr(C)]
#[derive(Default)]
struct ProgramAttributes {
    kind: u32,
    instruction_count: u32,
    instructions: u64,
    licence: u64,
    /// The verifier's log, and a kernel version.
    unused: [u32; 5],
    flags: u32,
    name: [u8; 16],
    ifindex: u32,
    attach_type: u32,
}

/// Loads an XDP program. One that is bound to a device may call that driver's metadata functions.
pub fn load_xdp(name: &str, instructions: &[[u8; 8]], bound_to: Option<u32>) -> io::Result<OwnedFd> {
    const PROG_TYPE_XDP: u32 = 6;
    const ATTACH_XDP: u32 = 37;
    const DEV_BOUND_ONLY: u32 = 1 << 6;
    let attributes = ProgramAttributes {
        kind: PROG_TYPE_XDP,
        instruction_count: instructions.len() as u32,
        instructions: instructions.as_ptr().expose_provenance() as u64,
        licence: c"Dual MIT/GPL".as_ptr().expose_provenance() as u64,
        flags: bound_to.map_or(0, |_| DEV_BOUND_ONLY),
        name: std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or_default()),
        ifindex: bound_to.unwrap_or_default(),
        attach_type: ATTACH_XDP,
        ..ProgramAttributes::default()
    };
    // SAFETY: the attributes point to the instructions and the licence, which outlive the call.
    let program = unsafe { call(PROG_LOAD, &attributes) }?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(program) })
}

pub fn program_id(program: BorrowedFd<'_>) -> io::Result<u32> {
    #[repr(C)]
    struct Attributes(libc::c_int, u32, u64);
    let mut kind_and_id = [0_u32; 2];
    let info = kind_and_id.as_mut_ptr().expose_provenance() as u64;
    let mut attributes = Attributes(program.as_raw_fd(), size_of_val(&kind_and_id) as u32, info);
    // SAFETY: the kernel writes no more than the given length, and puts what it wrote into the attributes.
    unsafe { call(OBJ_GET_INFO, &raw mut attributes) }.map(|_| kind_and_id[1])
}

/// Puts `inner` into the array of maps `outer`. It is visible at once, but the call returns only
/// after an RCU grace period.
pub fn set_inner_map(outer: BorrowedFd<'_>, index: u32, inner: BorrowedFd<'_>) -> io::Result<()> {
    element(MAP_UPDATE_ELEM, outer, index, inner.as_raw_fd().cast_unsigned()).map(drop)
}

/// The id of the map or program at `index` of an array of those.
pub fn id_at(outer: BorrowedFd<'_>, index: u32) -> Option<u32> {
    element(MAP_LOOKUP_ELEM, outer, index, 0).ok()
}

/// Takes a link's program off its interface now, whoever else still holds the link.
pub fn detach_pinned_link(pin: &Path) -> io::Result<()> {
    let link = open_pin(pin)?;
    // SAFETY: the attributes are one descriptor.
    unsafe { call(LINK_DETACH, &link.as_raw_fd()) }.map(drop)
}

/// Replaces a link's program in one step.
pub fn update_pinned_link(pin: &Path, program: BorrowedFd<'_>) -> io::Result<()> {
    let link = open_pin(pin)?;
    // SAFETY: the attributes are two descriptors.
    unsafe { call(LINK_UPDATE, &[link.as_raw_fd(), program.as_raw_fd()]) }.map(drop)
}

fn open_pin(pin: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(pin.as_os_str().as_bytes())?;
    // SAFETY: the attributes are the path, which outlives the call.
    let object = unsafe { call(OBJ_GET, &(path.as_ptr().expose_provenance() as u64)) }?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(object) })
}

/// Adds, replaces or removes a TCX program, with no link.
pub fn set_tcx(ifindex: u32, egress: bool, old: Option<BorrowedFd<'_>>, new: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let number = |program: Option<BorrowedFd<'_>>| program.map_or(0, |program| program.as_raw_fd().cast_unsigned());
    let (command, replaced) = if new.is_some() { (PROG_ATTACH, old) } else { (PROG_DETACH, None) };
    let flags = if replaced.is_some() { REPLACE } else { 0 };
    let attributes = [ifindex, number(new.or(old)), TCX_INGRESS + u32::from(egress), flags, number(replaced)];
    // SAFETY: the attributes are these five integers.
    unsafe { call(command, &attributes) }.map(drop)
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
    unsafe { call(command, &attributes) }?;
    Ok(value)
}

/// The kernel takes the fields that follow `attributes` to be zero.
///
/// # Safety
///
/// `attributes` must be the start of those that the command takes, with every address in them valid for it.
unsafe fn call<T>(command: libc::c_int, attributes: *const T) -> io::Result<libc::c_int> {
    // SAFETY: the caller's promise.
    crate::check(unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) } as libc::c_int)
}
