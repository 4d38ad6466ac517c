//! Recognises what other software has left on a member, so that it is not overwritten unasked.
//!
//! Every test here covers at least 32 fixed bits: a disk full of random bytes holds no signature.
//! They work on remote members too. On local ones libblkid adds what else it knows.

use std::collections::BTreeSet;
use std::io;

use bytes::Bytes;

use super::{Member, blkid};
use crate::base::buffer::{zero_slice, zeros};
use crate::base::{BLOCK, BLOCK64, KIB, MIB};

/// Fixed bytes at a fixed offset. Containers come before what they may contain.
const MAGIC: &[(u64, &[u8], &str)] = &[
    (0, MD_VERSION_1, "a Linux md RAID member (metadata 1.1)"),
    (4096, MD_VERSION_1, "a Linux md RAID member (metadata 1.2)"),
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
    (16384, b"SKUL\xba\xbe", "a LUKS encrypted volume"),
    (3, b"-FVE-FS-", "a BitLocker encrypted volume"),
    (4120, b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca", "a bcache device"),
    (0, b"bluestore block device", "a Ceph BlueStore device"),
    (0, b"QFI\xfb\0\0\0", "a qcow2 disk image"),
    (0, b"vhdxfile", "a VHDX disk image"),
    (0, b"KDMV", "a VMDK disk image"),
    (64, b"\x7f\x10\xda\xbe", "a VDI disk image"),
    (32768, b"\x01CD001", "an ISO 9660 filesystem"),
    (32768, b"\0BEA01", "a UDF filesystem"),
    (512, b"EFI PART", GPT),
    (4096, b"EFI PART", GPT),
    (0, b"XFSB", "an XFS filesystem"),
    (65600, b"_BHRfS_M", "a btrfs filesystem"),
    (4120, b"\xc6\x85\x73\xf6\x66\xce\x90\xa9", "a bcachefs filesystem"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS filesystem"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS filesystem"),
    (0, b"hsqs", "a SquashFS filesystem"),
    (32768, b"JFS1", "a JFS filesystem"),
    (65588, b"ReIsEr", "a ReiserFS filesystem"),
    (32, b"NXSB", "an APFS container"),
    (1024, b"H+\0\x04", "an HFS+ filesystem"),
    (3, b"NTFS    ", "an NTFS filesystem"),
    (3, b"EXFAT   ", "an exFAT filesystem"),
    (82, b"FAT32   ", FAT),
    (54, b"FAT16   ", FAT),
    (54, b"FAT12   ", FAT),
];
const SAMPLES: u64 = 64;
const GPT: &str = "a GPT partition table";
const FAT: &str = "a FAT filesystem";
const MD_VERSION_1: &[u8] = b"\xfc\x4e\x2b\xa9\x01\0\0\0";
const MD_MAGIC: u32 = 0xa92b_4efc;

/// Whether the first bytes of a member hold the superblock that mdadm writes by default.
pub fn starts_as_md(head: &[u8]) -> bool {
    [0, 4096].iter().any(|&at| head.get(at..).is_some_and(|rest| rest.starts_with(MD_VERSION_1)))
}

/// Names what the member holds, such as `an ext4 filesystem`.
pub async fn find(member: &dyn Member) -> io::Result<Option<String>> {
    Ok(signatures(member).await?.into_iter().next().map(|(_, name)| name))
}

async fn signatures(member: &dyn Member) -> io::Result<Vec<(u64, String)>> {
    let own = Ends::read(member).await?.signatures().into_iter();
    let others = blkid::signatures(member.info()).await.into_iter();
    let others = others.map(|(offset, kind)| (offset, format!("a signature of {kind}")));
    Ok(own.map(|(offset, name)| (offset, name.into())).chain(others).collect())
}

/// Whether a member holds only zeros at its ends, and in samples from between them.
pub async fn is_blank(member: &dyn Member) -> io::Result<bool> {
    let is_zeros = |data: &[u8]| data.chunks(BLOCK).all(|it| it == zero_slice(it.len()));
    let ends = Ends::read(member).await?;
    let mut is_blank = is_zeros(&ends.head) && is_zeros(&ends.tail);
    // Those close to the start are where a little data would lie.
    let near = (0..64).map_while(|shift| Some(MIB << shift).filter(|&at| at < ends.tail_offset));
    let far = (1..SAMPLES).map(|index| ends.tail_offset / SAMPLES / BLOCK64 * BLOCK64 * index);
    for offset in near.chain(far) {
        is_blank =
            is_blank && is_zeros(&member.read(offset, ends.head.len().min(16 * BLOCK)).await?);
    }
    Ok(is_blank)
}

/// Zeroes the blocks that hold signatures, so that nothing mounts or assembles their remains.
///
/// The caller flushes.
pub async fn erase(member: &dyn Member) -> io::Result<()> {
    let found = signatures(member).await?;
    let blocks: BTreeSet<_> = found.iter().map(|(offset, _)| offset / BLOCK64).collect();
    for block in blocks.into_iter().filter(|&block| block < member.info().size / BLOCK64) {
        member.write(block * BLOCK64, vec![zeros(BLOCK)]).await?;
    }
    Ok(())
}

/// The first and last whole blocks of a member, where all signatures lie.
struct Ends {
    size: u64,
    head: Bytes,
    tail: Bytes,
    tail_offset: u64,
}

impl Ends {
    async fn read(member: &dyn Member) -> io::Result<Self> {
        let size = member.info().size;
        let end = size / BLOCK64 * BLOCK64;
        let len = end.min(MIB);
        let (mut head, mut tail) = (Bytes::new(), Bytes::new());
        if len > 0 {
            let reads = (member.read(0, len as usize), member.read(end - len, len as usize));
            (head, tail) = (reads.0.await?, reads.1.await?);
        }
        Ok(Self { size, head, tail, tail_offset: end - len })
    }

    fn bytes(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let (window, start) = match offset.checked_sub(self.tail_offset) {
            Some(start) => (&self.tail, start),
            None => (&self.head, offset),
        };
        window.get(usize::try_from(start).ok()?..)?.get(..len)
    }

    fn has(&self, offset: u64, magic: &[u8]) -> bool {
        self.bytes(offset, magic.len()) == Some(magic)
    }

    fn word(&self, offset: u64) -> Option<u32> {
        Some(u32::from_le_bytes(self.bytes(offset, 4)?.try_into().ok()?))
    }

    /// Each signature's offset and name, the most telling first.
    fn signatures(&self) -> Vec<(u64, &'static str)> {
        let mut found = Vec::new();
        let mut look = |offset: u64, magic: &[u8], name| {
            found.extend(self.has(offset, magic).then_some((offset, name)));
        };
        // These leave the start of the disk to the filesystem inside them.
        let before_end = |bytes: u64, align: u64| (self.size / align * align).wrapping_sub(bytes);
        let (little, big) = (MD_MAGIC.to_le_bytes(), MD_MAGIC.to_be_bytes());
        let md_1_0 = "a Linux md RAID member (metadata 1.0)";
        look(before_end(8 * KIB, 4 * KIB), &[little, [1, 0, 0, 0]].concat(), md_1_0);
        for magic in [little, big] {
            let md_0_90 = "a Linux md RAID member (metadata 0.90)";
            look(before_end(64 * KIB, 64 * KIB), &[magic, [0; 4]].concat(), md_0_90);
        }
        look(before_end(KIB, 512), b"Intel Raid ISM Cfg Sig. ", "an Intel firmware RAID member");
        for sectors in [1, 257] {
            look(before_end(sectors * 512, 512), b"\xde\x11\xde\x11", "a DDF hardware RAID member");
        }
        for &(offset, magic, name) in MAGIC {
            look(offset, magic, name);
        }
        for sector in [512, 4096] {
            look(before_end(sector, sector), b"EFI PART", GPT);
        }
        for sector in 0..4 {
            look(sector * 512 + 24, b"LVM2 001", "an LVM physical volume");
        }
        for page in [4 * KIB, 8 * KIB, 16 * KIB, 64 * KIB] {
            look(page - 10, b"SWAPSPACE2", "a swap area");
            look(page - 10, b"S1SUSPEND", "a swap area with a hibernated system");
        }
        // ZFS has four labels. Each holds a sealed description, then a ring of uberblocks.
        let label = 256 * KIB;
        let labels = [0, label, before_end(2 * label, label), before_end(label, label)];
        for start in labels.into_iter().filter(|&start| start < self.size) {
            let seal = (128 * KIB - 40, 0x0210_da7a_b10c_7a11_u64);
            for (offset, magic) in (128..256).map(|at| (at * KIB, 0x00ba_b10c)).chain([seal]) {
                look(start + offset, &magic.to_le_bytes(), "a ZFS pool member");
                look(start + offset, &magic.to_be_bytes(), "a ZFS pool member");
            }
        }
        found.extend(self.ext().map(|name| (1024, name)));
        found.extend(self.has_mbr().then_some((0, "an MBR partition table")));
        found
    }

    /// The magic number is only 16 bits, so the block size and revision must make sense too.
    fn ext(&self) -> Option<&'static str> {
        let field = |offset: u64| self.word(1024 + offset);
        let (block_shift, revision) = (field(24)?, field(76)?);
        if !self.has(1024 + 56, b"\x53\xef") || block_shift > 6 || revision > 1 {
            return None;
        }
        let (compatible, incompatible) = (field(92)?, field(96)?);
        Some(match (incompatible & 0x8 != 0, incompatible >= 0x40, compatible & 0x4 != 0) {
            (true, ..) => "an ext4 journal",
            (_, true, _) => "an ext4 filesystem",
            (_, _, true) => "an ext3 filesystem",
            _ => "an ext2 filesystem",
        })
    }

    /// The boot mark, four valid boot flags, and at least one partition.
    fn has_mbr(&self) -> bool {
        let Some(table) = self.bytes(446, 64) else { return false };
        let is_used = |entry: &[u8]| entry[4] != 0 && entry[12..] != [0; 4];
        self.has(510, b"\x55\xaa")
            && table.chunks(16).all(|entry| matches!(entry[0], 0 | 0x80))
            && table.chunks(16).any(is_used)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::{OpenOptions, open, runtime};

    const SIZE: usize = (3 << 20) + 8192;

    /// What this file's own tests find on random bytes with these patches, checking that erasing removes it.
    fn found(size: usize, patches: &[(usize, &[u8])]) -> Option<String> {
        let mut image = vec![0; size];
        fastrand::Rng::with_seed(7).fill(&mut image);
        for (offset, bytes) in patches {
            image[*offset..][..bytes.len()].copy_from_slice(bytes);
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, image).unwrap();
        runtime().unwrap().block_on(async {
            let member =
                open(file.path().to_str().unwrap(), &OpenOptions::default()).await.unwrap();
            let name =
                Ends::read(&*member).await.unwrap().signatures().first().map(|it| it.1.into());
            erase(&*member).await.unwrap();
            assert_eq!(find(&*member).await.unwrap(), None);
            name
        })
    }

    #[test]
    fn random_bytes_and_short_magic_numbers_are_no_signature() {
        for size in [0, 100, 4096, 70_000, SIZE] {
            assert_eq!(found(size, &[]), None);
        }
        assert_eq!(found(SIZE, &[(510, b"\x55\xaa"), (1080, b"\x53\xef")]), None);
        assert_eq!(found(SIZE, &[(446, &[0; 64]), (510, b"\x55\xaa")]), None);
    }

    #[test]
    fn the_outermost_of_several_signatures_is_named() {
        let ext4: [(usize, &[u8]); 3] =
            [(1024, &[0; 1024]), (1080, b"\x53\xef"), (1120, b"\xc2\x02")];
        let mbr: [(usize, &[u8]); 3] =
            [(446, &[0; 64]), (450, b"\x83\0\0\0\0\x08\0\0\0\x08"), (510, b"\x55\xaa")];
        assert_eq!(found(SIZE, &ext4).unwrap(), "an ext4 filesystem");
        assert_eq!(found(SIZE, &mbr).unwrap(), "an MBR partition table");
        let outer: [(usize, &[u8], &str); 8] = [
            (SIZE - 512, b"\xde\x11\xde\x11", "DDF"),
            (SIZE - 8192, b"\xfc\x4e\x2b\xa9\x01\0\0\0", "metadata 1.0"),
            ((3 << 20) - 65536, b"\xfc\x4e\x2b\xa9\0\0\0\0", "metadata 0.90"),
            (4096, b"\xfc\x4e\x2b\xa9\x01\0\0\0", "metadata 1.2"),
            (512, b"EFI PART", "GPT"),
            (SIZE - 512, b"EFI PART", "GPT"),
            (536, b"LVM2 001", "LVM"),
            ((3 << 20) - 4096, b"\x0c\xb1\xba\0\0\0\0\0", "ZFS"),
        ];
        for (offset, magic, name) in outer {
            let patches = [&ext4[..], &mbr, &[(offset, magic)]].concat();
            assert!(found(SIZE, &patches).unwrap().contains(name), "{name}");
        }
    }
}
