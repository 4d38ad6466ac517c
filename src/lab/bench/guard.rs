//! Keeps the bench off members that hold data, and leaves blank those that it used.

use anyhow::{Context, Result};

use crate::base::MIB;
use crate::base::buffer::{zero_slice, zeros};
use crate::member::{Member, signature};

/// Besides both ends, a member is sampled at this many places.
const SAMPLES: u64 = 62;
const SAMPLE: u64 = 64 << 10;

/// The offsets and lengths that are looked at.
fn samples(member: &dyn Member) -> impl Iterator<Item = (u64, usize)> {
    let end = member.info().size / SAMPLE * SAMPLE;
    let inside = (1..=SAMPLES).map(move |at| (end / (SAMPLES + 1) * at / SAMPLE * SAMPLE, SAMPLE));
    [(0, MIB), (end - MIB, MIB)].into_iter().chain(inside).map(|(at, len)| (at, len as usize))
}

/// The share of the samples that are not all zeros. The member holds at least 1 MiB.
pub async fn written_share(member: &dyn Member) -> Result<f64> {
    let reads: Vec<_> = samples(member).map(|(offset, len)| member.read(offset, len)).collect();
    let (count, mut written) = (reads.len(), 0);
    for read in reads {
        let data = read.await.with_context(|| format!("cannot read {}", member.info().path))?;
        written += usize::from(data != zero_slice(data.len()));
    }
    Ok(written as f64 / count as f64)
}

/// What the member holds, if anything.
pub async fn contents(member: &dyn Member) -> Result<Option<String>> {
    let written = written_share(member).await? > 0.0;
    Ok(signature::find(member).await?.or(written.then(|| "data of an unknown kind".into())))
}

/// Gives the space back, and removes all that [`contents`] would find.
pub async fn blank(member: &dyn Member) -> Result<()> {
    let work = async {
        member.discard(0, member.info().size / MIB * MIB).await?;
        for (offset, len) in samples(member) {
            if member.read(offset, len).await? != zero_slice(len) {
                member.write(offset, vec![zeros(len)]).await?;
            }
        }
        signature::erase(member).await?;
        member.flush().await
    };
    work.await.with_context(|| format!("cannot clear {}", member.info().path))
}
