/// It puts the heap on huge pages, which spares the poll loop misses of the TLB.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    flowcache::main()
}
