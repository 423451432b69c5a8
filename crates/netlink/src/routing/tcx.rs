//! Finds tcx programs, which Linux 6.6 and later attach without a qdisc, and which netlink does not list.
#![allow(unsafe_code, reason = "no crate is needed for one system call")]

const BPF_PROG_QUERY: libc::c_int = 16;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_TCX_EGRESS: u32 = 47;
/// The place of the count among the query's words.
const COUNT: usize = 6;

/// False too where Linux has no tcx, or does not let us ask.
pub fn has_programs(link: u32) -> bool {
    [BPF_TCX_INGRESS, BPF_TCX_EGRESS].into_iter().any(|attach_type| {
        let mut query = [0; 16];
        query[..2].copy_from_slice(&[link, attach_type]);
        // SAFETY: the query is as long as stated, and has room for all that Linux writes. Its pointers are null.
        let status = unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, query.as_mut_ptr(), size_of_val(&query)) };
        status == 0 && query[COUNT] > 0
    })
}
