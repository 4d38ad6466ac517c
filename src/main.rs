fn main() -> std::process::ExitCode {
    stripewise::cli::main()
}
