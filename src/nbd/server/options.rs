//! Answers a client's options. No I/O: bytes in, bytes and a next step out.

use std::time::Duration;

use bytes::{Buf, BufMut};

use super::session::{Export, Exports, Terms};
use crate::base::BLOCK;
use crate::nbd::wire::{self, allocation, answer, greeting, info, option};

/// A client that asks for more gets this, which keeps every deadline within the clock's range.
const MAX_PATIENCE: Duration = Duration::from_secs(10 * 366 * 86400);

/// Where a connection stands with TLS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tls {
    Unavailable,
    Offered,
    Required,
    Active,
}

/// What follows the answers to an option.
pub enum Next {
    Option,
    StartTls,
    Transmit(Terms),
    Leave,
    /// Hang up, for this reason: the option has no way to carry an error.
    Refuse(String),
}

/// An error's kind and reason.
type Refusal = (u32, String);

fn invalid(reason: &str) -> Refusal {
    (answer::INVALID, reason.into())
}

fn malformed() -> Refusal {
    invalid("the option's data is malformed")
}

pub struct Haggle<'a, E: ?Sized> {
    exports: &'a E,
    tls: Tls,
    no_zeroes: bool,
    /// Why this client gets no export at all.
    barred: Option<&'a str>,
    structured: bool,
    /// The export for which block status was agreed.
    allocation_of: Option<String>,
    patience: Duration,
    option: u32,
    /// Answers that wait to be sent.
    pub out: Vec<u8>,
}

impl<'a, E: Exports + ?Sized> Haggle<'a, E> {
    pub fn new(exports: &'a E, tls: Tls, no_zeroes: bool, barred: Option<&'a str>) -> Self {
        Self {
            exports,
            tls,
            no_zeroes,
            barred,
            structured: false,
            allocation_of: None,
            patience: Duration::ZERO,
            option: 0,
            out: Vec::new(),
        }
    }

    pub fn answer(&mut self, option: u32, data: &[u8]) -> Next {
        self.option = option;
        match self.try_answer(data) {
            Ok(next) => next,
            Err((_, reason)) if option == option::EXPORT_NAME => Next::Refuse(reason),
            Err((kind, reason)) => {
                self.reply(kind, bounded(&reason));
                Next::Option
            }
        }
    }

    fn try_answer(&mut self, data: &[u8]) -> Result<Next, Refusal> {
        let next = match self.option {
            option::ABORT => Next::Leave,
            option::STARTTLS => self.start_tls(data)?,
            _ if self.tls == Tls::Required => {
                return Err((answer::TLS_REQUIRED, "this server requires TLS".into()));
            }
            option::EXPORT_NAME => return self.export_name(data),
            option::LIST | option::STRUCTURED_REPLY if !data.is_empty() => return Err(malformed()),
            option::LIST => self.list(),
            option::STRUCTURED_REPLY => {
                self.structured = true;
                Next::Option
            }
            option::INFO | option::GO | option::GROWTH => self.info(data)?,
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => self.meta_context(data)?,
            option::PATIENCE => {
                let millis = u64::from_be_bytes(data.try_into().map_err(|_| malformed())?);
                self.patience = Duration::from_millis(millis).min(MAX_PATIENCE);
                Next::Option
            }
            other => return Err((answer::UNSUPPORTED, format!("option {other} is not supported"))),
        };
        self.reply(answer::ACK, &[]);
        Ok(next)
    }

    fn start_tls(&mut self, data: &[u8]) -> Result<Next, Refusal> {
        match self.tls {
            _ if !data.is_empty() => Err(malformed()),
            Tls::Unavailable => Err((answer::POLICY, "this server has no TLS certificate".into())),
            Tls::Active => Err(invalid("TLS is already in use")),
            Tls::Offered | Tls::Required => {
                // Anyone on the path could have forged what was agreed in the clear.
                (self.tls, self.structured, self.allocation_of) = (Tls::Active, false, None);
                self.patience = Duration::ZERO;
                Ok(Next::StartTls)
            }
        }
    }

    fn export_name(&mut self, data: &[u8]) -> Result<Next, Refusal> {
        let export = self.find(wire::parse_string(data).ok_or_else(malformed)?)?;
        self.out.put_u64(export.size);
        self.out.put_u16(export.flags(self.structured).bits());
        if !self.no_zeroes {
            self.out.put_bytes(0, greeting::PADDING);
        }
        Ok(self.transmit(export))
    }

    fn list(&mut self) -> Next {
        for name in self.exports.names() {
            let mut data = Vec::new();
            wire::put_counted(&mut data, name.as_bytes());
            self.reply(answer::SERVER, &data);
        }
        Next::Option
    }

    fn info(&mut self, mut data: &[u8]) -> Result<Next, Refusal> {
        let name = wire::take_string(&mut data).ok_or_else(malformed)?;
        let count = data.try_get_u16().map_err(|_| malformed())?;
        if data.len() != 2 * usize::from(count) {
            return Err(malformed());
        }
        let export = self.find(name)?;
        let flags = export.flags(self.structured).bits();
        self.inform(info::EXPORT, &[&export.size.to_be_bytes()[..], &flags.to_be_bytes()].concat());
        let sizes = [1, BLOCK as u32, wire::USUAL_PAYLOAD].map(u32::to_be_bytes);
        self.inform(info::BLOCK_SIZE, sizes.as_flattened());
        for (kind, text) in [(info::NAME, &export.name), (info::DESCRIPTION, &export.description)] {
            if !text.is_empty() && data.chunks(2).any(|wanted| wanted == kind.to_be_bytes()) {
                self.inform(kind, bounded(text));
            }
        }
        Ok(if self.option == option::GO { self.transmit(export) } else { Next::Option })
    }

    fn meta_context(&mut self, mut data: &[u8]) -> Result<Next, Refusal> {
        let setting = self.option == option::SET_META_CONTEXT;
        if setting {
            // Even an attempt that fails replaces the earlier choice.
            self.allocation_of = None;
            if !self.structured {
                return Err(invalid("metadata contexts need structured replies"));
            }
        }
        let name = wire::take_string(&mut data).ok_or_else(malformed)?;
        let count = data.try_get_u32().map_err(|_| malformed())?;
        let mut wanted = count == 0 && !setting;
        for _ in 0..count {
            let query = wire::take_string(&mut data).ok_or_else(malformed)?;
            wanted |= query == allocation::NAME || (query == allocation::NAMESPACE && !setting);
        }
        if !data.is_empty() {
            return Err(malformed());
        }
        let export = self.find(name)?;
        if wanted {
            let id = if setting { allocation::ID } else { 0 };
            let context = [&id.to_be_bytes(), allocation::NAME.as_bytes()].concat();
            self.reply(answer::META_CONTEXT, &context);
            if setting {
                self.allocation_of = Some(export.name);
            }
        }
        Ok(Next::Option)
    }

    fn find(&self, name: &str) -> Result<Export, Refusal> {
        match self.barred {
            Some(reason) => Err((answer::POLICY, reason.into())),
            None => self.exports.find(name).map_err(|reason| (answer::UNKNOWN, reason)),
        }
    }

    fn transmit(&self, export: Export) -> Next {
        let allocation = self.allocation_of.as_ref() == Some(&export.name);
        Next::Transmit(Terms {
            export,
            latest: None,
            structured: self.structured,
            allocation,
            patience: self.patience,
        })
    }

    fn inform(&mut self, kind: u16, data: &[u8]) {
        self.reply(answer::INFO, &[&kind.to_be_bytes(), data].concat());
    }

    fn reply(&mut self, kind: u32, data: &[u8]) {
        self.out.extend(wire::encode_answer(self.option, kind, data));
    }
}

/// As much of the text as the protocol allows.
fn bounded(text: &str) -> &[u8] {
    let end = (0..=text.len().min(wire::MAX_STRING)).rfind(|&end| text.is_char_boundary(end));
    &text.as_bytes()[..end.unwrap_or(0)]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The patience that a client ends up with after these options.
    fn patience_after(options: &[(u32, &[u8])]) -> Duration {
        let export = Export::default();
        let mut haggle = Haggle::new(&export, Tls::Offered, true, None);
        for (option, data) in options {
            haggle.answer(*option, data);
        }
        match haggle.answer(option::EXPORT_NAME, b"") {
            Next::Transmit(terms) => terms.patience,
            _ => panic!("the export was refused"),
        }
    }

    const MINUTE: (u32, &[u8]) = (option::PATIENCE, &60_000u64.to_be_bytes());

    #[test]
    fn patience_is_the_last_that_was_well_stated_and_has_a_bound() {
        assert_eq!(patience_after(&[]), Duration::ZERO);
        assert_eq!(patience_after(&[MINUTE, (option::PATIENCE, &[1])]), Duration::from_secs(60));
        assert_eq!(patience_after(&[MINUTE, (option::PATIENCE, &[0xff; 8])]), MAX_PATIENCE);
    }

    #[test]
    fn patience_stated_in_the_clear_is_forgotten_under_tls() {
        let start_tls = (option::STARTTLS, &[][..]);
        assert_eq!(patience_after(&[MINUTE, start_tls]), Duration::ZERO);
        assert_eq!(patience_after(&[start_tls, MINUTE]), Duration::from_secs(60));
    }
}
