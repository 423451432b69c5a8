fn main() -> std::process::ExitCode {
    flowcache::main()
}
