//! Why a member could not be opened.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{path} does not exist\n  help: check the name; --member-size creates missing files")]
    Missing { path: String },
    #[error("{path} is in use\n  help: stop the server, mount or array that holds it")]
    InUse { path: String },
    #[error("{path} is {what}\n  help: a member is a file, a block device or an NBD URI")]
    NotADisk { path: String, what: &'static str },
    #[error("{}\n  help: name each member once", twice(first, second))]
    Twice { first: String, second: String },
    #[error("cannot open {path}: {cause}{}", help(cause))]
    Io { path: String, cause: io::Error },
    #[error("{}", naming(uri, cause))]
    Remote { uri: String, cause: io::Error },
    #[error("cannot create {path}: {cause}{}", help(cause))]
    Create { path: String, cause: io::Error },
    #[error("io_uring is unavailable: {cause}\n  help: choose auto or threads for I/O")]
    NoUring { cause: io::Error },
}

fn twice(first: &str, second: &str) -> String {
    if first == second {
        format!("{first} is given twice")
    } else {
        format!("{first} is given twice: {second} is the same member")
    }
}

fn naming(uri: &str, cause: &io::Error) -> String {
    let text = cause.to_string();
    if text.contains(uri) { text } else { format!("cannot open {uri}: {text}") }
}

fn help(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "\n  help: run as a user who may read and write it",
        io::ErrorKind::ReadOnlyFilesystem => "\n  help: make it writable, or serve --read-only",
        io::ErrorKind::FileTooLarge => "\n  help: this filesystem needs a smaller member size",
        io::ErrorKind::NotFound => "\n  help: check that its folder exists",
        _ => "",
    }
}
