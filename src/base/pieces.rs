//! Bytes at scattered addresses, held without copying.

use std::ops::Range;

use bytes::Bytes;

use super::position::Position;

/// Runs of bytes, sorted by address, that do not overlap.
#[derive(Clone)]
pub struct Pieces<P = u64>(Vec<(P, Bytes)>);

impl<P> Default for Pieces<P> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<P: Position> Pieces<P> {
    pub fn iter(&self) -> impl Iterator<Item = &(P, Bytes)> {
        self.0.iter()
    }

    fn from(&self, address: P) -> &[(P, Bytes)] {
        &self.0[self.0.partition_point(|(start, data)| *start + data.len() as u64 <= address)..]
    }

    /// The piece that holds all of these bytes, and where they lie in it.
    fn find(&self, address: P, len: usize) -> Option<(&Bytes, Range<usize>)> {
        let (start, data) = self.from(address).first()?;
        let at = (address >= *start).then(|| address - *start)? as usize;
        (at + len <= data.len()).then_some((data, at..at + len))
    }

    /// These bytes, if one piece holds them all.
    pub fn get(&self, address: P, len: usize) -> Option<&[u8]> {
        self.find(address, len).map(|(data, within)| &data[within])
    }

    /// As [`Self::get`], shared.
    pub fn share(&self, address: P, len: usize) -> Option<Bytes> {
        self.find(address, len).map(|(data, within)| data.slice(within))
    }

    /// Whatever lies in `range`, cut to fit it.
    pub fn within(&self, range: Range<P>) -> impl Iterator<Item = (P, Bytes)> {
        let inside = self.from(range.start).iter().take_while(move |(start, _)| *start < range.end);
        inside.map(move |(start, data)| {
            let (from, to) = (range.start.max(*start), range.end.min(*start + data.len() as u64));
            (from, data.slice((from - *start) as usize..(to - *start) as usize))
        })
    }

    /// The addresses that are held, in rising order.
    pub fn ranges(&self) -> impl Iterator<Item = Range<P>> {
        self.0.iter().map(|(start, data)| *start..*start + data.len() as u64)
    }
}

impl<P: Position> FromIterator<(P, Bytes)> for Pieces<P> {
    fn from_iter<I: IntoIterator<Item = (P, Bytes)>>(pieces: I) -> Self {
        let mut pieces: Vec<_> = pieces.into_iter().collect();
        pieces.sort_unstable_by_key(|(start, _)| *start);
        Self(pieces)
    }
}

impl<P> IntoIterator for Pieces<P> {
    type Item = (P, Bytes);
    type IntoIter = std::vec::IntoIter<(P, Bytes)>;
    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
