use std::io::{self, Cursor};

use super::*;

/// The same three requests in each format.
const SAMPLES: [&str; 8] = [
    "fio version 3 iolog\n10 my file add\n20 my file open\n1000 my file write 4096 8192\n\
     2000 my file trim 0 4096\n251000 my file read 1048576 512\n1501000 my file write 0 65536\n\
     1600000 my file close\n",
    "fio version 2 iolog\n/f add\n/f open\n/f write 4096 8192\n/f wait 250000 0\n\
     /f read 1048576 512\n/f wait 1250000 0\n/f write 0 65536\n/f close\n",
    "  8,0  1  1  0.000000000  7  C   R 99 + 8 [0]\n  8,0  1  2  1.000000000  7  Q  WS 8 + 16 [a b]\n\
     8,0 1 3 1.000001000 7 G WS 8 + 16 [a]\n8,0 1 4 1.000002000 7 P N [a]\n\
     8,0 1 5 1.000003000 7 D WS 8 + 16 [a]\n8,0 1 6 1.250000000 7 Q RA 2048 + 1 [a]\n\
     8,0 1 7 2.000000000 7 Q D 0 + 800 [a]\n8,0 1 8 2.500000000 7 Q W 0 + 128 [a]\n\
     CPU1 (8,0):\n Reads Queued: 1, 0KiB\nThroughput (R/W): 0KiB/s / 0KiB/s\n",
    "8,0 1 1 0.000000000 7 D W 8 + 16 [a]\n8,0 1 2 0.100000000 0 C W 8 + 16 [0]\n\
     8,0 1 3 0.250000000 7 D R 2048 + 1 [a]\n8,0 1 4 0.300000000 7 D R 36 (12 01) [scsi_id]\n\
     8,0 1 5 1.500000000 7 D W 0 + 128 [a]\n",
    "128166372000000001,web,0,Write,4096,8192,100\n128166372002500001,web,0,Read,1048576,512,90\n\
     128166372015000001,web,0,Write,0,65536,70\n",
    "0,8,8192,W,0.500000\n0,2048,512,r,0.750000\n0,0,65536,w,2.000000\n",
    "Time (ms),Note,Op,Offset,Size\n0,\"a,\nb\",write,4096,8192\n250,,read,0x100000,512\n\
     1500,,W,0,64K\n",
    "length_kib,lba,rw,timestamp\n8,8,W,1700000000000000\n0.5,2048,R,1700000000250000\n\
     64,0,W,1700000001500000\n",
];

fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<Record>> {
    Trace::read("sample".into(), Cursor::new(bytes.into()))?.collect()
}

#[track_caller]
fn assert_is_the_sample(bytes: impl Into<Vec<u8>>) {
    let bytes = bytes.into();
    let shown = String::from_utf8_lossy(&bytes).into_owned();
    let records = read(bytes).unwrap_or_else(|error| panic!("{error:#} in\n{shown}"));
    let facts = |record: &Record| {
        let Request { action, offset, length } = record.request;
        (action, offset, length, record.time.unwrap().as_millis(), record.device)
    };
    let expected = [
        (Action::Write, 4096, 8192, 0, 0),
        (Action::Read, 1 << 20, 512, 250, 0),
        (Action::Write, 0, 65536, 1500, 0),
    ];
    assert_eq!(records.iter().map(facts).collect::<Vec<_>>(), expected, "{shown}");
}

#[test]
fn every_format_reads_the_same_however_it_was_saved() {
    for sample in SAMPLES {
        assert_is_the_sample(sample);
        assert_is_the_sample(sample.to_uppercase());
        assert_is_the_sample(sample.trim_end());
        assert_is_the_sample(format!(
            "Trace of 3 May 2024\n\n{}",
            sample.replace('\n', "\r\n\r\n")
        ));
        let marked = format!("\u{feff}{sample}");
        assert_is_the_sample(marked.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        assert_is_the_sample(marked);
    }
}

#[test]
fn tables_read_the_same_from_any_spreadsheet() {
    let [.., msr, spc, _, named] = SAMPLES;
    for sample in [msr, spc, named] {
        assert_is_the_sample(sample.replace(',', "\t"));
        assert_is_the_sample(sample.replace(',', " , "));
        let european = sample.replace(',', ";").replace('.', ",");
        assert_is_the_sample(format!("sep=;\nMy trace;;;\n{european};;;;\n"));
    }
    assert_is_the_sample(format!(
        "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n{msr}"
    ));
    assert_is_the_sample(
        "time_ns;op;offset;size\n1.000;w;4.096e+03;8 192\n250.001.000;r;1.048.576;512\n\
         1,500001000e+09;w;0;65536\n",
    );
    assert_is_the_sample(format!("ASU,LBA,Size,Opcode,Timestamp\n{spc}"));
    assert_is_the_sample(
        "time,op,offset,size\n2024-05-01 12:00:00,w,\"4,096\",8192.0\n\
         2024-05-01T12:00:00.25Z,r,\"1,048,576\",512\n2024-05-01 12:00:01.5,w,0,65536\n",
    );
}

#[test]
fn an_error_names_the_line_and_the_cause() {
    for (text, phrases) in [
        ("op,offset,size\nr,0,512\n\nr,x,512\n", ["line 4", "offset \"x\""]),
        ("op,offset,size\nr,0\n", ["line 2", "size is missing"]),
        ("op,offset,size\nr,-1,512\n", ["line 2", "whole number"]),
        ("op,offset,size\nr,1,048,576,512\n", ["line 2", "5 cells"]),
        ("op,offset,size\nr,0,4.000\n", ["line 2", "two ways"]),
        ("op,offset,size\nr,1.2E+11,512\n", ["line 2", "lost its last digits"]),
        ("time,op,offset,size\n\"1,250\",r,0,512\n", ["line 2", "two ways"]),
        ("time,op,offset,size\n#REF!,r,0,512\n1,r,0,512\n", ["line 2", "#ref!"]),
        ("8, 0 1 1 0.1 7 Q W 8 + 16\n8,0 1 2 0.2 7 Q W 8 + 16", ["line 1", "known format"]),
        ("op,offset,size\npeek,0,512\n", ["line 2", "\"peek\""]),
        ("op,offset,size\nr,0,1T\n", ["line 2", "longer than"]),
        ("op,offset,size\nr,\"0,512\n", ["line 2", "never closed"]),
        ("title\nop,offset,weight\nr,0,512\n", ["line 2", "no column named size"]),
        ("0,8,8192,X,0.5\n0,8,8192,W,0.5\n", ["line 1", "known format"]),
        ("fio version 4 iolog\n", ["line 1", "version 4"]),
        ("8,0 1 1 0.1 7 Q W 8 + 16 [a]\n8,0 1 2 0.2 7 Q W 8 +", ["line 2", "ends before"]),
        ("op,offset,size\n", ["sample", "no reads or writes"]),
        ("", ["sample", "no trace"]),
        ("PK\u{3}\u{4}", ["sample", "save it as CSV"]),
    ] {
        let error = format!("{:#}", read(text).unwrap_err());
        assert!(phrases.iter().all(|phrase| error.contains(phrase)), "{text:?} gave {error}");
    }
}

#[test]
fn an_endless_trace_is_read_as_it_comes() {
    struct Endless;
    impl Read for Endless {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            b"8,0 1 1 0.1 7 D W 8 + 16 [a]\n".as_slice().read(buffer)
        }
    }
    let trace = Trace::read("endless".into(), b"    ".chain(Endless)).unwrap();
    assert_eq!(trace.take(10_000).filter(Result::is_ok).count(), 10_000);
    assert!(Trace::read("one line".into(), io::repeat(b'7')).is_err());
}

#[test]
fn damaged_traces_give_requests_that_fit_or_an_error() {
    let mut rng = fastrand::Rng::with_seed(5);
    let scraps = ["\"", ",", "\n", " ", ".", "-", "e-", "é", "99999999999999999999", "0x", "\0"];
    let mut outcomes = [0, 0];
    for _ in 0..4000 {
        let mut bytes = rng.choice(SAMPLES).unwrap().as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            let end = (at + rng.usize(..4)).min(bytes.len());
            match rng.bool() {
                true => drop(bytes.splice(at..end, rng.choice(scraps).unwrap().bytes())),
                false => bytes[at] = rng.u8(..),
            }
        }
        let records = read(bytes);
        outcomes[usize::from(records.is_ok())] += 1;
        for record in records.unwrap_or_default() {
            let Request { offset, length, .. } = record.fit(3 * MIB, 4096);
            assert!(offset + length <= 3 * MIB && (offset | length) % 4096 == 0);
        }
    }
    assert!(outcomes.iter().all(|&count| count > 400), "{outcomes:?}");
}
