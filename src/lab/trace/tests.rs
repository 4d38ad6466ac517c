use std::io::{self, Cursor, Write};

use clap::ValueEnum;

use super::*;

/// The same three requests in each format.
const SAMPLES: [&str; 12] = [
    "3,W,4096,8192,1577808000000001\n3,R,1048576,512,1577808000250001\n\
     3,W,0,65536,1577808001500001\n",
    "Timestamp,Response,IOType,LUN,Offset,Size\n1456000000.5,0.001,W,2,4096,8192\n\
     1456000000.75,,R,2,1048576,512\n1456000002.0,0.002,W,2,0,65536\n",
    "9000000000 7 db 8 16 W 6 0 0123456789abcdef0123456789abcdef\n\
     9250000000 7 web server 2048 1 R 6 0 0123456789abcdef0123456789abcdef\n\
     10500000000 7 db 0 128 W 6 0 0123456789abcdef0123456789abcdef\n",
    "TIME(s)  COMM  PID DISK T SECTOR BYTES LAT(ms)\n0.000000 db 7 sda W 8 8192 0.70\n\
     0.250000 Web Content 8 sda R 2048 512 0.10\n1.500000 ? 0 sda W 0 65536 1.25\n",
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

fn source(form: Form) -> Source {
    Source::new("sample".into(), form)
}

fn read_from(source: &Source, bytes: impl Into<Vec<u8>>) -> Result<Vec<Record>> {
    Trace::read(source, Cursor::new(bytes.into()))?.collect()
}

fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<Record>> {
    read_from(&source(Form::Detect), bytes)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(text.as_bytes()).unwrap();
    packer.finish().unwrap()
}

fn milliseconds(records: &[Record]) -> Vec<u128> {
    records.iter().map(|record| record.time.unwrap().as_millis()).collect()
}

#[track_caller]
fn assert_is_the_sample(bytes: impl Into<Vec<u8>>) {
    assert_is_the_sample_as(Form::Detect, bytes);
}

#[track_caller]
fn assert_is_the_sample_as(form: Form, bytes: impl Into<Vec<u8>>) {
    let (source, bytes) = (source(form), bytes.into());
    let shown = String::from_utf8_lossy(&bytes).into_owned();
    let records = read_from(&source, bytes).unwrap_or_else(|error| panic!("{error:#} in\n{shown}"));
    assert_eq!(source.warnings(), [""; 0], "{shown}");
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
        assert_is_the_sample([gzip(&sample[..20]), gzip(&sample[20..])].concat());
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
fn collections_that_count_sectors_and_whole_seconds_are_read_so() {
    let tencent = "1538323200,8,16,1,1063\n1538323202,2048,1,0,1063\n";
    let cloudphysics = "1,5633898,2a,8192,8\n1,5633900,28,512,2048\n";
    for text in [
        tencent.into(),
        format!("Timestamp,Offset,Size,IOType,VolumeID\n{tencent}"),
        cloudphysics.into(),
        format!("version,time,op,size,lbn\n{cloudphysics}"),
    ] {
        let records = read(text.clone()).unwrap();
        let expected = [
            Request { action: Action::Write, offset: 4096, length: 8192 },
            Request { action: Action::Read, offset: MIB, length: 512 },
        ];
        assert_eq!(records.iter().map(|it| it.request).collect::<Vec<_>>(), expected, "{text}");
        assert_eq!(milliseconds(&records), [0, 2000], "{text}");
    }
}

#[test]
fn what_cannot_be_detected_is_read_once_its_format_or_columns_are_named() {
    let disksim = "0.0 0 8 16 0\n250.0 0 2048 1 1\n1500.0 0 0 128 0\n";
    let mqsim = "1000 0 8 16 0\n250001000 0 2048 1 1\n1500001000 0 0 128 0\n";
    for (format, text) in [(Format::Disksim, disksim), (Format::Mqsim, mqsim)] {
        assert_is_the_sample_as(Form::Named(format), text);
        assert!(format!("{:#}", read(text).unwrap_err()).contains("--trace-format"));
    }
    let columns = "size:sectors, -, OP:read=in:write=out, offset:4K, time:10ms".parse().unwrap();
    let text = "n,who,way,page,tick\n16,a,out,1,0\n1,b,in,256,25\n128,c,out,0,150\n";
    assert_is_the_sample_as(Form::Columns(Box::new(columns)), text);
    for format in Format::value_variants() {
        assert!(read_from(&source(Form::Named(*format)), "1 2 3\n").is_err(), "{format:?}");
    }
    for (roles, cause) in [
        ("op,offset", "no column is named size"),
        ("op,offset,size,size", "two columns"),
        ("op,offset,weight", "\"weight\""),
        ("op,offset:miles,size", "\"miles\""),
        ("op,offset,size,time:0s", "\"0s\""),
        ("op:read=0,offset,size", "names no codes"),
    ] {
        let error = roles.parse::<Columns>().unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_few_bad_lines_are_skipped_and_counted_and_many_are_refused() {
    let with_bad = |every: usize| {
        let line = |at| if at % every == 1 { "r,x,512\n" } else { "r,0,512\n" };
        format!("op,offset,size\n{}", (0..200).map(line).collect::<String>())
    };
    let few = source(Form::Detect);
    assert_eq!(read_from(&few, with_bad(20)).unwrap().len(), 190);
    let warning =
        "sample: skipped 10 of 200 lines, first line 3: the offset \"x\" is not a whole number";
    assert_eq!(few.warnings(), [warning]);
    let error = format!("{:#}", read(with_bad(19)).unwrap_err());
    assert!(error.contains("11 of 200 lines are bad, from line 3"), "{error}");

    let packed = gzip(&with_bad(200));
    let error = format!("{:#}", read(&packed[..packed.len() - 9]).unwrap_err());
    assert!(error.contains("damaged or cut short"), "{error}");
}

#[test]
fn sizes_below_a_sector_and_times_that_go_back_or_are_not_found_draw_a_warning() {
    for (text, phrase) in [
        ("op,offset,size\nr,0,8\nr,8,512\n", "1 of 2 requests are shorter than a sector"),
        ("time,op,offset,size\n9,r,0,512\n5,r,0,512\n", "1 of 2 requests go back in time"),
        ("elapsed,op,offset,size\n1,r,0,512\n5,r,0,512\n", "no column of times"),
    ] {
        let source = source(Form::Detect);
        assert_eq!(read_from(&source, text).unwrap().len(), 2);
        assert!(matches!(&source.warnings()[..], [only] if only.contains(phrase)), "{text}");
    }
}

#[test]
fn blkparse_flags_give_flushes_before_writes_and_fua() {
    use Action::{Flush, FuaWrite, Read, Write};
    let events = ["WS 8 + 8", "FWFSM 16 + 8", "WFS 24 + 8", "FWS 32 + 8", "FWS", "FN", "RAM 0 + 8"];
    let text = events.map(|event| format!("8,0 1 1 0.5 7 Q {event} [jbd2/sda-8]\n")).concat();
    let seen = read(text).unwrap().into_iter().map(|it| (it.flush_first, it.request.action));
    let flush_first = [false, true, false, true, false, false, false].into_iter();
    let actions = [Write, FuaWrite, FuaWrite, Write, Flush, Flush, Read];
    assert_eq!(seen.collect::<Vec<_>>(), flush_first.zip(actions).collect::<Vec<_>>());
}

#[test]
fn a_blkparse_time_that_wrapped_round_does_not_stretch_the_trace() {
    let text = ["0.000000000", "1266874889.708658509", "0.250000000"]
        .map(|time| format!("8,0 1 1 {time} 7 Q W 8 + 8 [a]\n"));
    assert_eq!(milliseconds(&read(text.concat()).unwrap()), [0, 0, 250]);
}

#[test]
fn an_iolog_that_was_appended_to_keeps_its_timing() {
    for log in &SAMPLES[4..6] {
        let records = read(log.repeat(2)).unwrap();
        assert_eq!(milliseconds(&records), [0, 250, 1500, 1500, 1750, 3000], "{log}");
    }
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
    let trace = Trace::read(&source(Form::Detect), b"    ".chain(Endless)).unwrap();
    assert_eq!(trace.take(10_000).filter(Result::is_ok).count(), 10_000);
    assert!(Trace::read(&source(Form::Detect), io::repeat(b'7')).is_err());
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
